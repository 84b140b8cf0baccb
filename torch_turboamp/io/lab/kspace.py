"""``--kspace``: zero-filled MRI data from one coil or many, with an image for each slice."""

import math
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_turboamp import catalogue
from torch_turboamp._limits import check_image_shape, dimensions
from torch_turboamp.io.formats.cfl import placements
from torch_turboamp.io.lab.instrument import (
    Findings,
    Instrument,
    LabOperator,
    Shot,
    digest_of_array,
)
from torch_turboamp.io.lab.masks import is_lines, open_mask, spread_lines
from torch_turboamp.io.lab.options import KspaceOptions
from torch_turboamp.io.lab.spectra import check_mask, find_dc
from torch_turboamp.io.variables import Variable, single_precision

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

_AXES = {"s": "slices", "c": "coils", "z": "depth", "y": "rows", "x": "columns", "p": "re/im"}
_SHORTEST_SIDE = 8
_PEAKED = 20  # the energy near zero frequency over that far from it; coils and slices differ less
_LEVEL = 3  # the most energy in a readout over the median, if each passes through zero frequency


class Scanner(Instrument):
    options: KspaceOptions
    causes = (
        "that --axes names the slices and coils rightly, that the data are zero wherever nothing "
        "was sampled, and that the sampling is Cartesian (if not, pass --trajectory)"
    )
    _usual_name = r"^(k_?space|ksp|k|kdata)$"

    def __init__(self, options: KspaceOptions) -> None:
        super().__init__(options)
        self.sensing = open_mask(options) if options.mask else None

    def _fits(self, variable: Variable) -> bool:
        if sum(side >= _SHORTEST_SIDE for side in variable.shape) < 2:
            return False
        return variable.name == self.options.variable or "mask" not in variable.name.lower()

    def _wanted(self) -> str:
        return "a zero-filled k-space array, such as (H, W), (coils, H, W) or (slices, coils, H, W)"

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        options, notes = self.options, found.notes
        k, axes = _labelled(variable, options.axes, found)
        if not options.axes and k.ndim > 2:
            meaning = ", ".join(f"{n} {_AXES[axis]}" for n, axis in zip(k.shape, axes, strict=True))
            notes.append(f"{variable} was taken as {meaning} (--axes {axes})")
            other = axes.translate(str.maketrans("sc", "cs"))
            notes.append(f"if that mistakes slices for coils or the reverse, pass --axes {other}")
        sides, is_volume = k.shape, "z" in axes
        k, axes = _as_slices(k, axes, options.origin or "center")
        check_image_shape(k.shape[2:])
        # Where the rows, the columns and the slices are among BART's axes.
        stored = variable.bart_axes if len(variable.bart_axes) == len(axes) else ()
        plane = tuple(stored[axes.index(letter)] for letter in "yx") if stored else ()
        if options.allows_gaps:
            k = np.where(np.isnan(k).any(1, keepdims=True), 0, k)
        if not options.cartesian and _passes_through_centre(k):
            raise ValueError(
                "every readout has the same peak, as spokes and spirals do, so it is not Cartesian "
                "k-space: pass --trajectory FILE, or --cartesian if it is"
            )
        if self.sensing:
            mask = self._mask(k, plane, found)
            notes += check_mask(k, mask, fourier=True)
            k = np.where(mask, k, 0)
        if k.shape[1] > 1 and options.real:
            raise ValueError("--real is for one coil: several coils give a complex image")
        dc = options.dc or find_dc(_energy(k), default="center")
        if dc == "corner":
            k = np.fft.fftshift(k, (-2, -1))
            if not options.origin:
                notes.append(
                    "zero frequency is at the corner, so the image's origin was taken there too, "
                    "as fft2(x) has it: if the quadrants come out swapped, pass --origin center"
                )
        if (options.origin or dc) == "corner":
            k = _with_origin_at_centre(k)
        found.choices["dc"] = dc
        if not is_volume:  # whose slices take the origin to be at the centre, wherever dc is
            found.choices["origin"] = options.origin or dc
        spacing = variable.acquisition and variable.acquisition.spacing
        volumes = variable.acquisition.volumes if variable.acquisition else 1
        shots = [self._shot(coils)._replace(spacing=spacing, volumes=volumes) for coils in k]
        if not plane or plane[0] > plane[1]:
            return shots
        counted = {stored[axis]: sides[axis] for axis, letter in enumerate(axes) if letter == "s"}
        places = placements(plane, k.shape[2:], counted)
        return [shot._replace(placement=place) for shot, place in zip(shots, places, strict=True)]

    def _mask(self, k: np.ndarray, plane: tuple[int, ...], found: Findings) -> np.ndarray:
        assert self.sensing is not None
        mask: np.ndarray = self.sensing.array
        if is_lines(mask):
            by_axis: dict[tuple[int, ...], str] = dict(
                zip(((axis,) for axis in plane), ("rows", "columns"), strict=False)
            )
            stated = self.options.mask_lines or by_axis.get(self.sensing.bart_axes)
            return spread_lines(mask, k.shape[2:], stated, found, (k != 0).any((0, 1)))
        if mask.shape != k.shape[2:]:
            raise ValueError(
                f"the mask is {dimensions(mask.shape)} and the k-space "
                f"{dimensions(k.shape[2:])}: give the mask that was used, or leave out --mask"
            )
        return mask

    def _shot(self, k: np.ndarray) -> Shot:
        mask = (k != 0).any(0)
        several = len(k) > 1
        digest = digest_of_array(k if several else mask)  # coil maps come from the data
        operator = LabOperator(f"kspace {len(k)}", mask.shape, digest, True, self.options.real)
        return Shot(
            k[:, mask].reshape(1, -1), operator, partial(self._build, k, mask), coils=len(k)
        )

    def _build(self, k: np.ndarray, mask: np.ndarray) -> "Operator":
        import torch

        from torch_turboamp import operators

        if not mask.any():
            raise ValueError("the slice is all zero: nothing was sampled in it")
        if len(k) == 1:
            options = {"centered": True, "origin": "center", "real": self.options.real}
            return catalogue.from_array("fourier", mask, mask.shape, **options)
        try:
            return operators.MultiCoil.calibrate(torch.tensor(k))[0]
        except ValueError as error:
            raise ValueError(f"{error} (if the {len(k)} planes are slices, pass --axes)") from None


def _labelled(variable: Variable, given: str | None, found: Findings) -> tuple[np.ndarray, str]:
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
    if energy.shape[axis] < _SHORTEST_SIDE or not len(profile):
        return 0.0
    return float(profile.max() / np.median(profile))


def _energy(k: np.ndarray) -> np.ndarray:
    return np.asarray(sum(np.nansum(np.abs(coils).astype(float) ** 2, axis=0) for coils in k))


def _passes_through_centre(k: np.ndarray) -> bool:
    """Whether the energy of (slices, coils, H, W) has a peak along one axis and none across it."""
    energy = _energy(k)
    peaks = [_peak(energy, axis) for axis in (0, 1)]
    readouts = min(np.count_nonzero(energy.any(axis)) for axis in (0, 1))
    return bool(readouts >= _SHORTEST_SIDE and max(peaks) > _PEAKED and min(peaks) < _LEVEL)


def _as_slices(k: np.ndarray, axes: str, origin: str) -> tuple[np.ndarray, str]:
    """(slices, coils, H, W), and what each axis became. A 3-D scan is cut along a complete one."""
    if "z" in axes:
        filled = k != 0
        whole = [a for a in "zyx" if _same_along(filled, i := axes.index(a)) and _full(filled, i)]
        if not whole:
            raise ValueError("a 3-D scan needs one direction that is fully sampled, and has none")
        axis = axes.index(whole[0])
        k = np.fft.ifft(np.fft.ifftshift(k, axis), axis=axis, norm="ortho").astype(np.complex64)
        k = np.fft.fftshift(k, axis) if origin == "center" else k
        plane = "zyx".replace(whole[0], "")
        axes = axes.translate(str.maketrans(whole[0] + plane, "syx"))
    order = [axis for letter in "scyx" for axis, own in enumerate(axes) if own == letter]
    k = k.transpose(order)
    return k.reshape(math.prod(k.shape[: axes.count("s")]), -1, *k.shape[-2:]), axes


def _full(filled: np.ndarray, axis: int) -> bool:
    return bool(np.moveaxis(filled, axis, 0).reshape(filled.shape[axis], -1).any(1).mean() > 0.9)


def _with_origin_at_centre(k: np.ndarray) -> np.ndarray:
    """Centred k-space of the same image, as a scanner would have it: a shift is a phase ramp."""
    rows, columns = ((np.arange(side) - side // 2) * (side // 2) / side for side in k.shape[-2:])
    return np.asarray(k * np.exp(2j * np.pi * (rows[:, None] + columns)).astype(np.complex64))
