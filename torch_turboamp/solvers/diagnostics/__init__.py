"""Predicted error, mismatch and outliers: reports on a fit."""
