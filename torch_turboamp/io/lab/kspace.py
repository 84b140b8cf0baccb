"""``--kspace``: zero-filled MRI data from one coil or many, with an image for each slice."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_turboamp import catalogue
from torch_turboamp._limits import check_image_shape, dimensions
from torch_turboamp.io.formats.cfl import placements
from torch_turboamp.io.lab import kspace_axes as layout
from torch_turboamp.io.lab.coils import CoilFiles, Sensitivities
from torch_turboamp.io.lab.instrument import (
    Findings,
    Instrument,
    LabOperator,
    Shot,
    digest_of_array,
)
from torch_turboamp.io.lab.masks import is_lines, open_mask, spread_lines
from torch_turboamp.io.lab.options import KspaceOptions
from torch_turboamp.io.lab.sensing import Sensing
from torch_turboamp.io.lab.spectra import check_mask, find_dc
from torch_turboamp.io.variables import Acquisition, Variable

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

_AXES = {"s": "slices", "t": "frames", "c": "coils", "z": "depth", "y": "rows", "x": "columns"}


class _Slice(NamedTuple):
    k: np.ndarray  # (frames, coils, H, W)
    noise: np.ndarray | None  # (coils, samples)
    reference: np.ndarray | None = None  # (1, coils, H, W)
    maps: np.ndarray | None = None  # (sets, coils, H, W)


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
        self._coils = CoilFiles(options)

    @property
    def own_arrays(self) -> list[Sensing]:
        return [*super().own_arrays, *self._coils.arrays]

    def _fits(self, variable: Variable) -> bool:
        if sum(side >= layout.SHORTEST_SIDE for side in variable.shape) < 2:
            return False
        return variable.name == self.options.variable or "mask" not in variable.name.lower()

    def _wanted(self) -> str:
        return "a zero-filled k-space array, such as (H, W), (coils, H, W) or (slices, coils, H, W)"

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        options, header = self.options, variable.acquisition or Acquisition()
        k, axes = self._labelled(variable, found)
        sides, given = k.shape, self._sensitivities(header, k.shape, axes, found)
        cut = layout.direction_to_cut(k, axes, bool(variable.acquisition))
        k, axes = self._as_slices(k, axes, cut), layout.after_cut(axes, cut)
        check_image_shape(k.shape[3:])
        # Where the rows, the columns and the slices are among BART's axes.
        stored = variable.bart_axes if len(variable.bart_axes) == len(axes) else ()
        plane = tuple(stored[axes.index(letter)] for letter in "yx") if stored else ()
        k = self._sampled(k, plane, found)
        if options.real and (k.shape[1:3] != (1, 1) or given):
            raise ValueError("--real is for one coil and frame: several give a complex image")
        dc, origin = self._conventions(k, found, is_volume=bool(cut))
        noise = self._coils.noise(variable, k.shape[2])
        slices = [_Slice(one, noise) for one in _as_a_scanner(k, dc, origin)]
        if given:
            array = self._as_slices(given.array, given.axes, cut, given.is_kspace)
            array = _as_a_scanner(array, dc, origin, k.shape[3:]) if given.is_kspace else array
            if len(array) not in (1, len(k)):
                raise ValueError(f"the maps are for {len(array)} slices, and the scan has {len(k)}")
            name = "reference" if given.is_kspace else "maps"
            slices = [x._replace(**{name: array[i % len(array)]}) for i, x in enumerate(slices)]
        window, spacing = self._window(header, k.shape[3:], cut), header.spacing
        if spacing and cut:
            depth, rows, columns = (spacing["zyx".index(a)] for a in cut + "zyx".replace(cut, ""))
            spacing = depth, rows, columns
        shots = [
            self._shot(x, window)._replace(spacing=spacing, volumes=header.volumes) for x in slices
        ]
        if not plane or plane[0] > plane[1] or "t" in axes:
            return shots
        counted = {stored[axis]: sides[axis] for axis, letter in enumerate(axes) if letter == "s"}
        places = placements(plane, k.shape[3:], counted)
        return [shot._replace(placement=place) for shot, place in zip(shots, places, strict=True)]

    def _labelled(self, variable: Variable, found: Findings) -> tuple[np.ndarray, str]:
        k, axes = layout.labelled(variable, self.options.axes, found)
        if self.options.axes or k.ndim == 2:
            return k, axes
        is_certain = variable.acquisition and variable.axes
        if not (is_certain or self.options.maps) and layout.with_frames(k, axes) != axes:
            axes, found.choices["axes"] = (
                x.replace("s", "t") for x in (axes, found.choices["axes"])
            )
        meaning = ", ".join(f"{n} {_AXES[axis]}" for n, axis in zip(k.shape, axes, strict=True))
        found.notes.append(f"{variable} was taken as {meaning} (--axes {axes})")
        if not is_certain and "t" not in axes:
            other = axes.translate(str.maketrans("sc", "cs"))
            found.notes.append(
                f"if that mistakes slices for coils or the reverse, pass --axes {other}"
            )
        return k, axes

    def _sensitivities(
        self, header: Acquisition, sides: tuple[int, ...], axes: str, found: Findings
    ) -> Sensitivities | None:
        """Those of ``--maps``, or else the file's own reference scan."""
        given = self._coils.sensitivities(axes, sides, found)
        if given is None:
            own = "sczyx" if "z" in axes else "scyx"
            return None if header.reference is None else Sensitivities(header.reference, own, True)
        if given.is_kspace and "z" in axes:  # it is cut at the same places
            lengths = dict(zip(axes, sides, strict=True))
            pairs = zip(given.axes, given.array.shape, strict=True)
            shape = tuple(lengths[a] if a in "zyx" else n for a, n in pairs)
            return given._replace(array=layout.resized(given.array, shape))
        return given

    def _as_slices(
        self, array: np.ndarray, axes: str, cut: str | None, is_kspace: bool = True
    ) -> np.ndarray:
        if cut and is_kspace:
            array = layout.cut_kspace(array, axes.index(cut), self.options.origin or "center")
        return layout.as_slices(array, layout.after_cut(axes, cut))

    def _sampled(self, k: np.ndarray, plane: tuple[int, ...], found: Findings) -> np.ndarray:
        """With zeros for all that is left out."""
        if self.options.allows_gaps:
            k = np.where(np.isnan(k).any(2, keepdims=True), 0, k)
        if not self.options.cartesian and layout.passes_through_centre(k):
            raise ValueError(
                "every readout has the same peak, as spokes and spirals do, so it is not Cartesian "
                "k-space: pass --trajectory FILE, or --cartesian if it is"
            )
        if not self.sensing:
            return k
        mask = self._mask(k, plane, found)
        found.notes += check_mask(k, mask, fourier=True)
        return np.where(mask, k, 0)

    def _conventions(self, k: np.ndarray, found: Findings, *, is_volume: bool) -> tuple[str, str]:
        """Where zero frequency is, and where the image's origin."""
        dc = self.options.dc or find_dc(layout.total_energy(k), default="center")
        if dc == "corner" and not self.options.origin:
            found.notes.append(
                "zero frequency is at the corner, so the image's origin was taken there too, "
                "as fft2(x) has it: if the quadrants come out swapped, pass --origin center"
            )
        found.choices["dc"] = dc
        if not is_volume:  # whose slices take the origin to be at the centre, wherever dc is
            found.choices["origin"] = self.options.origin or dc
        return dc, self.options.origin or dc

    def _window(
        self, header: Acquisition, shape: tuple[int, ...], cut: str | None
    ) -> tuple[slice, ...] | None:
        if not self.options.crop:
            return None
        if header.image_shape is None:
            raise ValueError("no header says how large the image is: leave out --crop")
        asked = dict(zip("yx", header.image_shape, strict=True))
        letters = "zyx".replace(cut or "z", "")
        lengths = [min(n, asked.get(a, n)) for a, n in zip(letters, shape, strict=True)]
        # As fastMRI's own images are cut.
        return tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, lengths, strict=True))

    def _mask(self, k: np.ndarray, plane: tuple[int, ...], found: Findings) -> np.ndarray:
        assert self.sensing is not None
        mask: np.ndarray = self.sensing.array
        if is_lines(mask):
            by_axis: dict[tuple[int, ...], str] = dict(
                zip(((axis,) for axis in plane), ("rows", "columns"), strict=False)
            )
            stated = self.options.mask_lines or by_axis.get(self.sensing.bart_axes)
            return spread_lines(mask, k.shape[3:], stated, found, (k != 0).any((0, 1, 2)))
        if mask.shape != k.shape[3:]:
            raise ValueError(
                f"the mask is {dimensions(mask.shape)} and the k-space "
                f"{dimensions(k.shape[3:])}: give the mask that was used, or leave out --mask"
            )
        return mask

    def _shot(self, one: _Slice, window: tuple[slice, ...] | None) -> Shot:
        mask, (frames, coils) = (one.k != 0).any(1), one.k.shape[:2]
        digest = digest_of_array(one.k if coils > 1 else mask)  # coil maps come from the data
        digest += "".join(digest_of_array(array) for array in one[1:] if array is not None)
        settings = f" {self.options.sets} sets" * bool(self.options.sets) + f" {window}" * bool(
            window
        )
        shape = mask.shape if frames > 1 else mask.shape[1:]
        operator = LabOperator(f"kspace {coils}{settings}", shape, digest, True, self.options.real)
        y = one.k.swapaxes(0, 1)[:, mask].reshape(1, -1)
        return Shot(
            y, operator, partial(self._build, one), window, coils=coils, is_stack=frames > 1
        )

    def _build(self, one: _Slice) -> "Operator":
        import torch

        from torch_turboamp import operators
        from torch_turboamp.operators._calibration import find_covariance

        mask, (frames, coils), sets = (one.k != 0).any(1), one.k.shape[:2], self.options.sets
        if not mask.any():
            raise ValueError("the slice is all zero: nothing was sampled in it")
        if frames == coils == 1 and one.maps is None:
            options = {"centered": True, "origin": "center", "real": self.options.real}
            return catalogue.from_array("fourier", mask[0], mask.shape[1:], **options)
        kind: Any = operators.DynamicMultiCoil if frames > 1 else operators.MultiCoil
        k, own = torch.tensor(one.k), slice(None) if frames > 1 else 0
        if one.maps is not None:
            maps = one.maps[: sets or 1 + bool(one.maps[1:].any())]
            covariance = find_covariance(one.noise, k[None])
            return kind(
                torch.tensor(maps).squeeze(0),
                mask[own],
                sets=len(maps),
                noise_covariance=None if covariance is None else covariance[0],
            )
        try:
            return kind.calibrate(
                k[own], sets=sets or "auto", noise=one.noise, reference=one.reference
            )[0]
        except ValueError as error:
            raise ValueError(f"{error} (if the {coils} planes are slices, pass --axes)") from None


def _as_a_scanner(
    k: np.ndarray, dc: str, origin: str, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """With zero frequency and the image's origin at the centre, on a grid of any ``shape``."""
    k = np.fft.fftshift(k, (-2, -1)) if dc == "corner" else k
    k = layout.resized(k, (*k.shape[:-2], *shape)) if shape else k
    return layout.with_origin_at_centre(k) if origin == "corner" else k
