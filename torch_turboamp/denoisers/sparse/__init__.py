"""The prior for scenes of points, flat parts or few grey levels."""
