"""Several readings for one pattern: repeated samples, and a pattern with its inverse."""

import numpy as np

from torch_turboamp.io.lab.options import Repeats

_OPPOSED = -0.5  # the correlation below which readings are those of a pattern and its inverse
_STEADIER = 0.3  # the spread of their sums over that of their differences; unrelated ones give 1
_FEWEST_JUDGED = 32  # patterns; the statistics of fewer say little


def lengths_for(patterns: int, options: Repeats) -> list[int]:
    """Of a signal: all readings in one series, or in a column for each repeat."""
    shown = patterns * (2 if options.differential else 1)
    return list(dict.fromkeys([shown * (options.samples_per_pattern or 1), shown, patterns]))


def noise_gain(options: Repeats) -> float:
    """The variance of a combined reading, over that of one sample."""
    averaged = (options.samples_per_pattern or 1) - (options.settle or 0)
    return (2 if options.differential else 1) / max(1, averaged)


def combine(
    y: np.ndarray,
    patterns: int | None,
    options: Repeats,
    notes: list[str],
    *,
    delay: int = 0,
    halves: bool | None = None,
) -> np.ndarray:
    """(images, C, readings) as (images, C, patterns).

    ``halves`` says whether all inverses follow all patterns; by default the readings show it.
    """
    samples, pair = options.samples_per_pattern or 1, 2 if options.differential else 1
    if samples * pair == 1:
        return _advanced(y, delay)
    if patterns is None:
        side_by_side = len(y) == samples > 1 and _correlation(y[0], y[1]) > -_OPPOSED
        side_by_side |= len(y) == pair == 2 and are_opposed(y[0], y[1])
    else:
        side_by_side = y.shape[-1] != patterns * pair * samples
    if side_by_side:
        if halves and y.shape[-1] == patterns:  # a pattern's readings now follow each other
            halves = False
        y = y.transpose(1, 2, 0).reshape(1, y.shape[1], -1)
    y, count = _advanced(y, delay), y.shape[-1]
    if count % (samples * pair) or patterns not in (None, count // (samples * pair)):
        raise ValueError(
            f"{count} readings do not make {samples * pair} for each "
            + (f"of {patterns} patterns" if patterns else "pattern")
            + ": check --differential and --samples-per-pattern"
        )
    if samples > 1:
        y = average_groups(y, np.arange(count) // samples, options.settle or 0)
    if not options.differential:
        return y
    positive, inverse = split_pairs(
        y.shape[-1], halves=_in_halves(y, notes) if halves is None else halves
    )
    return np.asarray(y[..., positive] - y[..., inverse])


def _advanced(y: np.ndarray, delay: int) -> np.ndarray:
    """Each pattern gets the reading that came ``delay`` later, or NaN if there is none."""
    if not delay:
        return y
    if abs(delay) >= y.shape[-1]:
        raise ValueError(f"--delay {delay} leaves none of the {y.shape[-1]} readings: lower it")
    y = np.roll(y, -delay, -1)
    y[..., slice(-delay, None) if delay > 0 else slice(-delay)] = np.nan
    return y


def are_opposed(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two series look like those of patterns and of their inverses."""
    return _correlation(first, second) < _OPPOSED


def average_groups(values: np.ndarray, keys: np.ndarray, settle: int) -> np.ndarray:
    """The mean of each run of equal ``keys`` along the last axis, without its first ``settle``."""
    _, starts, counts = np.unique(keys, return_index=True, return_counts=True)
    if settle >= counts.min():
        raise ValueError(f"--settle {settle} leaves a pattern with no sample: lower it")
    values = values[..., np.arange(len(keys)) - np.repeat(starts, counts) >= settle]
    counts = counts - settle
    means = np.add.reduceat(values, np.cumsum(counts) - counts, axis=-1) / counts
    # Noise alone would make the means vary by about a sample's variance over their count.
    within = np.var(values - np.repeat(means, counts, axis=-1))
    if len(counts) >= _FEWEST_JUDGED and np.var(means) < within / counts.mean() / 2:
        raise ValueError(
            "the readings of one pattern differ more than those of different patterns: "
            "if each pattern is followed by its inverse, pass --differential"
        )
    return np.asarray(means)


def look_like_pairs(y: np.ndarray) -> bool:
    """Whether readings that follow each other have a far steadier sum than difference."""
    half = y.shape[-1] // 2
    first, second = y[..., 0 : 2 * half : 2], y[..., 1::2]
    judged = half >= 2 * _FEWEST_JUDGED
    return judged and _spread(first + second) < _STEADIER * _spread(first - second)


def parts_pairs(y: np.ndarray, delay: int, options: Repeats) -> bool:
    """Whether ``delay`` would pair each reading with the neighbour that is not its inverse."""
    samples = options.samples_per_pattern or 1
    shown = y[..., samples - 1 :: samples]
    sums, own = shown[..., 1:] + shown[..., :-1], delay // samples % 2
    return options.differential and _spread(sums[..., 1 - own :: 2]) < _STEADIER * _spread(
        sums[..., own::2]
    )


def _spread(values: np.ndarray) -> float:
    return float(np.nanmedian(np.abs(values - np.nanmedian(values, axis=-1, keepdims=True))))


def split_pairs(count: int, *, halves: bool) -> tuple[slice, slice]:
    """The places of the patterns and of their inverses."""
    if halves:
        return slice(count // 2), slice(count // 2, None)
    return slice(0, None, 2), slice(1, None, 2)


def _in_halves(y: np.ndarray, notes: list[str]) -> bool:
    """A pattern's reading and its inverse's have a constant sum, which shows how they are laid."""
    pairs = [[y[..., part] for part in split_pairs(y.shape[-1], halves=h)] for h in (False, True)]
    adjacent, apart = (_correlation(*pair) for pair in pairs)
    judged = y.shape[-1] >= 2 * _FEWEST_JUDGED
    halves = judged and apart < min(_OPPOSED, adjacent)
    if halves:
        notes.append("the second half of the readings was taken for the inverse patterns")
    elif judged and adjacent > _OPPOSED / 2:
        notes.append(
            "the readings do not look like pairs of a pattern and its inverse, whose sum is "
            "constant: check that the first reading belongs to the first pattern"
        )
    return halves


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the steps from one reading to the next, which slow drift does not enter."""
    a, b = (np.nan_to_num(np.diff(values.real.astype(float))).ravel() for values in (first, second))
    return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-300))
