"""``--mask``: a subset of the pixels, or of the Fourier coefficients."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_turboamp import catalogue
from torch_turboamp._limits import dimensions
from torch_turboamp.io.lab.grids import as_grid
from torch_turboamp.io.lab.instrument import (
    Findings,
    Instrument,
    LabOperator,
    Layout,
    Shot,
    arrange,
    digest_of_array,
    layouts,
    placed,
)
from torch_turboamp.io.lab.logs import LogReader
from torch_turboamp.io.lab.masks import is_lines, open_mask, spread_lines
from torch_turboamp.io.lab.options import MaskOptions
from torch_turboamp.io.lab.sensing import Sensing, order_notes
from torch_turboamp.io.lab.spectra import check_mask, find_dc, looks_like_spectrum
from torch_turboamp.io.variables import Variable, single_precision

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator


class Sampled(Instrument):
    options: MaskOptions
    sensing: Sensing
    causes = (
        "that --mask is the one that was used; --order for MATLAB's x(mask); "
        "--domain, --dc and --real"
    )

    def __init__(self, options: MaskOptions) -> None:
        super().__init__(options)
        self.sensing = open_mask(options)
        self._mask = self.sensing.array
        if is_lines(self._mask):
            if not options.shape:
                raise ValueError(
                    f"{options.mask}: it marks whole lines, so the image's size is unknown: "
                    "pass --shape HxW, or --kspace for a scanner's data"
                )
            found = Findings(self.sensing.notes, dict(self.sensing.choices))
            self._mask = spread_lines(self._mask, options.shape, options.mask_lines, found)
            self.sensing = self.sensing._replace(choices=found.choices)
        self._count = int(self._mask.sum())

    def _convert(self, variables: list[Variable]) -> list[Variable]:
        grids = [as_grid(variable) for variable in variables]
        if any(grid.shape == self._mask.shape for grid in grids):
            return grids
        return LogReader(self.options, self._count, [self._count], smooth=True).convert(variables)

    def _layouts(self, shape: tuple[int, ...]) -> list[Layout]:
        return layouts(shape, [(self._count,), self._mask.shape], self.options.measurement_axis)

    def _fits(self, variable: Variable) -> bool:
        return bool(self._layouts(variable.shape) or self._layouts(_without_pair(variable.shape)))

    def _wanted(self) -> str:
        axis = self.options.measurement_axis
        along = f"the {axis} axis" if axis else "a row or column"
        return (
            f"{self._count} measurements along {along}, or a {dimensions(self._mask.shape)} grid, "
            f"to match {self.sensing.path.name}"
        )

    def _hints(self, variables: list[Variable]) -> list[str]:
        causes = {
            (self._mask.size - self._count,): "the mask may be inverted: pass --invert-mask",
            self._mask.shape[::-1]: "the mask may be transposed: save it as the data are",
        }
        return [
            cause
            for extent, cause in causes.items()
            if any(layouts(variable.shape, [extent], None) for variable in variables)
        ]

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        options, mask, notes = self.options, self._mask, found.notes
        variable = self._with_pair_joined(variable, notes)
        ways = self._layouts(variable.shape)
        if not ways:
            raise ValueError(f"expected {self._wanted()}, but found {variable}")
        y = arrange(variable, ways, found, color=options.color)
        kind = options.domain or ("fourier" if np.iscomplexobj(y) else "pixel")
        found.choices["domain"] = kind
        if kind == "pixel" and np.iscomplexobj(y):
            raise ValueError(
                "the measurements are complex and the operator is real: "
                "save their real and imaginary parts as two images"
            )
        if y.ndim == 4:
            notes += check_mask(y, mask, fourier=kind == "fourier")
            y = y[..., mask]
        else:
            notes += order_notes(path, options.order)
            found.choices["order"] = options.order or "row"
            if options.order == "column":
                position = np.zeros(mask.shape, dtype=int)
                position.T[mask.T] = np.arange(self._count)
                y = y[..., position[mask]]
        y = single_precision(y)
        operator = LabOperator(kind, mask.shape, digest_of_array(mask))
        if kind == "fourier":
            y = y.astype(np.complex64)
            dc = options.dc or find_dc(self._energy(y))
            found.choices |= {"dc": dc, "origin": options.origin or "corner"}
            kind = "fourier from the centre" if options.origin == "center" else kind
            operator = replace(operator, kind=kind, centered=dc == "center", real=options.real)
            if not options.origin:
                notes.append(
                    "the image's origin was taken to be its corner, as fft2(x) has it. A scanner "
                    "has it at the centre: if the quadrants come out swapped, pass --origin center"
                )
        shots = [Shot(image, operator, partial(self._build, operator)) for image in y]
        return placed(shots, variable, ways[0])

    def _with_pair_joined(self, variable: Variable, notes: list[str]) -> Variable:
        """Two real planes are one complex image if they are, or look like, Fourier samples."""
        stored, rest = variable.shape, _without_pair(variable.shape)
        if rest == stored or self.options.domain == "pixel" or not self._layouts(rest):
            return variable
        array = variable.load()
        if np.iscomplexobj(array):
            return variable
        real, imaginary = np.moveaxis(array, _pair_axis(stored), 0)
        joined = Variable.of(variable.name, real + 1j * imaginary)
        if not self.options.domain:
            y = arrange(joined, self._layouts(rest)[:1], Findings(), color=False)
            y = y[..., self._mask] if y.ndim == 4 else y
            if not looks_like_spectrum(y, self._energy(y)):
                notes.append(
                    f"{variable} was taken for pixels; if its two planes are the real and "
                    "imaginary parts of Fourier samples, pass --domain fourier"
                )
                return variable
        notes[:] = [note for note in notes if "each taken for an image" not in note]
        notes.append(
            f"the two planes of {variable} were taken for the real and imaginary parts of Fourier "
            "samples; --domain pixel takes them for images"
        )
        return joined

    def _energy(self, y: np.ndarray) -> np.ndarray:
        energy = np.zeros(self._mask.shape)
        energy[self._mask] = np.nansum(np.abs(y).astype(float) ** 2, axis=(0, 1))
        return energy

    def _build(self, operator: LabOperator) -> "Operator":
        if operator.kind == "pixel":
            return catalogue.from_array("mask", self._mask, operator.shape)
        options = {"centered": operator.centered, "real": operator.real}
        origin = self.options.origin or "corner"
        return catalogue.from_array("fourier", self._mask, operator.shape, origin=origin, **options)


def _pair_axis(shape: tuple[int, ...]) -> int:
    """The last axis if it has length 2, or else the last such among the others."""
    return max(axis for axis, side in enumerate(shape) if side == 2)


def _without_pair(shape: tuple[int, ...]) -> tuple[int, ...]:
    if 2 not in shape or len(shape) < 2:
        return shape
    return shape[: _pair_axis(shape)] + shape[_pair_axis(shape) + 1 :]
