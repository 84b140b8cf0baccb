"""What each axis of Cartesian k-space is, and its layout as slices."""

import math
from itertools import combinations

import numpy as np

from torch_turboamp._limits import dimensions
from torch_turboamp.io.lab.instrument import Findings
from torch_turboamp.io.variables import Variable, single_precision

SHORTEST_SIDE = 8
_PEAKED = 20  # the energy near zero frequency over that far from it; coils and slices differ less
_LEVEL = 3  # the most energy in a readout over the median, if each passes through zero frequency
_CENTRE = 5  # the least side of k-space that gives coil maps


def labelled(variable: Variable, given: str | None, found: Findings) -> tuple[np.ndarray, str]:
    """The complex array, and a letter for each of its axes."""
    k = variable.load()
    if not given or len(given) != k.ndim:
        kept = [axis for axis, side in enumerate(k.shape) if side != 1]
        known = variable.axes and "".join(variable.axes[axis] for axis in kept)
        # The place of an axis of length 1 still tells slices from coils.
        if k.ndim == 4 and k.shape[1] == 1 and len(kept) == 3:
            known = "syx"
        k = k.reshape([k.shape[axis] for axis in kept])
    else:
        known = None
    pair = None
    if not np.iscomplexobj(k):
        if 2 not in k.shape:
            raise ValueError(
                f"{variable} is real, and k-space is complex: save it as complex numbers, or "
                "with its real and imaginary parts along an axis of length 2"
            )
        pair = given.find("p") if given else -1
        pair = pair if pair >= 0 else max(axis for axis, n in enumerate(k.shape) if n == 2)
        real, imaginary = np.moveaxis(single_precision(k), pair, 0)
        k, given, known = real + 1j * imaginary, given and given.replace("p", ""), None
    k = single_precision(k)
    axes = given or known or _guess_axes(k)
    if len(axes) != k.ndim or "p" in axes:
        raise ValueError(f"--axes {axes} does not fit {variable}: give a letter for each axis")
    found.choices["axes"] = axes if pair is None else f"{axes[:pair]}p{axes[pair:]}"
    return k, axes


def _guess_axes(k: np.ndarray) -> str:
    """Rows and columns are the axes along which the energy has a peak. Coils lie next to them."""
    if k.ndim == 2:
        return "yx"
    energy = np.nan_to_num(np.abs(k)).astype(float) ** 2
    peaks = [_peak(energy, axis) for axis in range(k.ndim)]
    if k.ndim > 4 or sum(peak > _PEAKED for peak in peaks) > 2:
        raise ValueError(
            f"the axes of a {dimensions(k.shape)} array could mean several things: name them "
            "with --axes, such as scyx for slices and coils, or czyx for a 3-D scan"
        )
    y, x = max(
        reversed(list(combinations(range(k.ndim), 2))),
        key=lambda pair: (
            min(_PEAKED, *(peaks[axis] for axis in pair)),
            min(k.shape[axis] for axis in pair),
        ),
    )
    readout = int(np.argmax(peaks))
    spokes = max(set(range(k.ndim)) - {readout}, key=lambda axis: k.shape[axis])
    if sum(peak > _PEAKED for peak in peaks) == 1 and 0 < peaks[spokes] < _LEVEL:
        y, x = sorted((readout, spokes))  # so that it is seen not to be Cartesian
    others = [axis for axis in range(k.ndim) if axis not in (y, x)]
    others.sort(key=lambda axis: (abs(2 * axis - y - x), -axis))
    # The coils of one slice are sampled at the same places.
    filled = k != 0
    shared = [axis for axis in others if _same_along(filled, axis)]
    letters = {y: "y", x: "x"} | dict.fromkeys(shared[:1], "c")
    return "".join(letters.get(axis, "s") for axis in range(k.ndim))


def _same_along(filled: np.ndarray, axis: int) -> bool:
    """Apart from planes that are all zero, and the odd sample that was rounded to zero."""
    planes = np.moveaxis(filled, axis, 0).reshape(filled.shape[axis], -1)
    planes = planes[planes.any(1)]
    return bool(planes.sum() >= 0.9 * len(planes) * planes.any(0).sum())


def _peak(energy: np.ndarray, axis: int) -> float:
    """How far the mean energy of the samples at one place on this axis stands out."""
    others = tuple(other for other in range(energy.ndim) if other != axis)
    profile = energy.sum(others) / np.maximum(1, np.count_nonzero(energy, others))
    profile = profile[profile > 0]
    if energy.shape[axis] < SHORTEST_SIDE or not len(profile):
        return 0.0
    return float(profile.max() / np.median(profile))


def total_energy(k: np.ndarray) -> np.ndarray:
    return np.asarray(sum(np.nansum(np.abs(one).astype(float) ** 2, (0, 1)) for one in k))


def passes_through_centre(k: np.ndarray) -> bool:
    """Whether the energy of the slices has a peak along one axis and none across it."""
    energy = total_energy(k)
    peaks = [_peak(energy, axis) for axis in (0, 1)]
    readouts = min(np.count_nonzero(energy.any(axis)) for axis in (0, 1))
    return bool(readouts >= SHORTEST_SIDE and max(peaks) > _PEAKED and min(peaks) < _LEVEL)


def with_frames(k: np.ndarray, axes: str) -> str:
    """Slices that have a centre only all together are frames."""
    if axes.count("s") != 1 or "c" not in axes or set(axes) & set("tz"):
        return axes
    sampled = np.asarray(as_slices(k != 0, axes)[:, 0].any(1))
    centre = sampled[:, *middle(sampled.shape[1:], (_CENTRE, _CENTRE))]
    together = centre.any(0).all() and not centre.all((1, 2)).any()
    return axes.replace("s", "t") if together else axes


def direction_to_cut(k: np.ndarray, axes: str, has_readout_last: bool) -> str | None:
    """Of a 3-D scan: one that is fully sampled, or else a readout with an asymmetric echo."""
    if "z" not in axes:
        return None
    filled = k != 0
    whole = [a for a in "zyx" if _same_along(filled, i := axes.index(a)) and _full(filled, i)]
    if not whole and not has_readout_last:
        raise ValueError("a 3-D scan needs one direction that is fully sampled, and has none")
    return whole[0] if whole else "x"


def cut_kspace(k: np.ndarray, axis: int, origin: str) -> np.ndarray:
    k = np.fft.ifft(np.fft.ifftshift(k, axis), axis=axis, norm="ortho").astype(np.complex64)
    return np.fft.fftshift(k, axis) if origin == "center" else k


def after_cut(axes: str, cut: str | None) -> str:
    return axes.translate(str.maketrans(cut + "zyx".replace(cut, ""), "syx")) if cut else axes


def as_slices(k: np.ndarray, axes: str) -> np.ndarray:
    """(slices, frames or sets, coils, H, W)."""
    groups = [[axis for axis, own in enumerate(axes) if own in x] for x in ("s", "tm", *"cyx")]
    sides = [math.prod(k.shape[axis] for axis in group) for group in groups]
    return k.transpose([axis for group in groups for axis in group]).reshape(sides)


def middle(sides: tuple[int, ...], lengths: tuple[int, ...]) -> tuple[slice, ...]:
    """The central ``lengths`` of an array with these ``sides``, or all that there is."""
    starts = (max(0, side // 2 - n // 2) for side, n in zip(sides, lengths, strict=True))
    return tuple(slice(start, start + n) for start, n in zip(starts, lengths, strict=True))


def resized(k: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Cropped or padded about the centre."""
    padded = np.zeros(shape, k.dtype)
    padded[middle(shape, k.shape)] = k[middle(k.shape, shape)]
    return padded


def _full(filled: np.ndarray, axis: int) -> bool:
    return bool(np.moveaxis(filled, axis, 0).reshape(filled.shape[axis], -1).any(1).mean() > 0.9)


def with_origin_at_centre(k: np.ndarray) -> np.ndarray:
    """Centred k-space of the same image, as a scanner would have it: a shift is a phase ramp."""
    rows, columns = ((np.arange(side) - side // 2) * (side // 2) / side for side in k.shape[-2:])
    return np.asarray(k * np.exp(2j * np.pi * (rows[:, None] + columns)).astype(np.complex64))
