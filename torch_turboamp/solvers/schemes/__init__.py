"""The iterations, each with a start, a step and a finish."""
