"""Likelihoods, and the estimators of their parameters."""
