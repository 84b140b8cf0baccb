"""Raw frames of a colour sensor, on which each pixel has one of three filters."""

import numpy as np

_LEAST_CONTRAST = 0.05  # between two filters' mean levels, as a share of the brighter
_CONSISTENT = 6  # standard errors, over the parts of the frame; a scene's own detail averages out
_PARTS = 8  # along each side
_LEAST_PARTS = 4  # that the light must fill; a few points may fall on any pixels


def filters(layout: str, shape: tuple[int, ...]) -> np.ndarray:
    """(3, H, W): where red, green and blue are measured. ``layout`` is such as "rggb"."""
    cell = np.array(["rgb".index(letter) for letter in layout]).reshape(2, 2)
    rows, columns = np.indices(shape) % 2
    return np.asarray(cell[rows, columns] == np.arange(3)[:, None, None])


def shows_mosaic(frame: np.ndarray) -> bool:
    """Whether the pixels of each 2x2 cell differ in the same way everywhere, two being alike."""
    if min(frame.shape) < 2 * _PARTS + 2:
        return False
    # Each of the four is interpolated to every pixel, so that a slope makes none the brighter.
    across = [_part_sums(frame.shape[1], parity).T for parity in (0, 1)]
    rows = [_part_sums(frame.shape[0], parity) @ np.nan_to_num(frame) for parity in (0, 1)]
    levels = [(down @ columns).ravel() for down in rows for columns in across]

    def contrast(first: int, second: int) -> float:
        steps = levels[first] - levels[second]
        sizes = np.maximum(np.abs(levels[first]), np.abs(levels[second]))
        if not sizes.any() or sizes.sum() < _LEAST_PARTS * sizes.max():
            return 0.0
        share = steps.sum() / sizes.sum()
        error = np.linalg.norm(steps - share * sizes) / sizes.sum()
        return float(abs(share)) if abs(share) > _CONSISTENT * error else 0.0

    for green, other_green, *others in ((1, 2, 0, 3), (0, 3, 1, 2)):
        most = max(contrast(green, other) for other in others)
        if most > _LEAST_CONTRAST and contrast(green, other_green) < most / 3:
            return True
    return False


def _part_sums(length: int, parity: int) -> np.ndarray:
    """(parts, length): the sum over each part, of the line through every second pixel."""
    inside = np.arange(1, length - 1)
    weights = np.zeros((_PARTS, length))
    for step, weight in ((-1, 0.5), (0, 1), (1, 0.5)):
        weights[(inside - 1) * _PARTS // len(inside), inside + step] += weight
    return np.asarray(weights * (np.arange(length) % 2 == parity))


def without_gains(kernel: np.ndarray, layout: str) -> np.ndarray:
    """A raw frame (H, W) of a white point, as a sensor with no filters would have it."""
    places = filters(layout, kernel.shape)
    gains = np.array([kernel[place].mean() for place in places])
    if (gains <= 0).any():
        raise ValueError("one of its colours is dark: record a white point, and check --dark")
    return np.asarray(kernel / np.tensordot(gains, places, 1), np.float32)
