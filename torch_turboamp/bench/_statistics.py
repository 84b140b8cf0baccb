"""Confidence intervals and paired tests over the images of a comparison."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

CONFIDENCE = 0.95
# What `describe` adds to a score's name.
SUFFIXES = ("", "_ci", "_difference", "_difference_ci", "_p", "_wilcoxon_p")


def describe(name: str, values: Sequence[float], against: Sequence[float]) -> dict[str, float]:
    """A score's mean, and its mean difference from another method's on the same images.

    Each has the half-width of its Student t interval. The p-values are two-sided, from the paired
    t-test and Wilcoxon's signed-rank test. What the data cannot give is NaN.
    """
    with np.errstate(invalid="ignore"):
        scores = np.asarray(values, dtype=float)
        differences = scores - np.asarray(against, dtype=float)
        figures = (*_interval(scores), *_interval(differences), *_p_values(differences))
    return {name + suffix: float(value) for suffix, value in zip(SUFFIXES, figures, strict=True)}


def _interval(values: np.ndarray) -> tuple[float, float]:
    if len(values) < 2:
        return values.mean(), math.nan
    return values.mean(), stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * _error(values)


def _p_values(differences: np.ndarray) -> tuple[float, float]:
    if len(differences) < 2 or not np.isfinite(differences).all():
        return math.nan, math.nan
    if not differences.any():
        return 1.0, 1.0
    error = _error(differences)
    paired = stats.t.sf(abs(differences.mean()) / error, len(differences) - 1) if error else 0.0
    return 2 * paired, stats.wilcoxon(differences[differences != 0]).pvalue


def _error(values: np.ndarray) -> float:
    """The standard error of the mean."""
    return values.std(ddof=1) / math.sqrt(len(values))
