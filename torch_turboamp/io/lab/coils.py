"""``--maps`` and ``--noise-scan``: what is known of an MRI scan's coils."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_turboamp._limits import dimensions
from torch_turboamp.io.checks import NoMeasurements, reading
from torch_turboamp.io.formats.cfl import COIL_AXIS, SET_AXIS
from torch_turboamp.io.lab.instrument import Findings
from torch_turboamp.io.lab.options import KspaceOptions, TrajectoryOptions
from torch_turboamp.io.lab.sensing import Sensing, find_array
from torch_turboamp.io.variables import Variable, check_finite, single_precision

# No pixel of coil maps has this many times their mean energy, and they fill this share of it.
_PEAKED, _FILLED = 20, 0.05
# Layouts of maps that are tried after that of the k-space; m counts the sets.
_USUAL = ("cyx", "yxc", "scyx", "yxcs")


class Sensitivities(NamedTuple):
    """The array of ``--maps``, with a letter for each axis."""

    array: np.ndarray
    axes: str
    is_kspace: bool  # of a reference scan


class CoilFiles:
    def __init__(self, options: KspaceOptions | TrajectoryOptions) -> None:
        self._maps, self._noise, self.arrays = None, None, list[Sensing]()
        if options.maps:
            wanted = "coil maps or a reference scan's k-space, such as (coils, H, W)"
            self._maps = self._open(options, options.maps, "maps", wanted, "map|sens|ref|calib")
        if options.noise_scan:
            wanted = "a noise scan, (coils, samples)"
            self._noise = self._open(options, options.noise_scan, "noise", wanted, "noise")

    def noise(self, variable: Variable, coils: int) -> np.ndarray | None:
        """(coils, samples): that of the flag, or else that of the ``variable``'s own file."""
        if self._noise is None:
            return variable.acquisition.noise if variable.acquisition else None
        own, array = self._noise
        if own.acquisition and own.acquisition.noise is not None:
            array = own.acquisition.noise
        places = [axis for axis, side in enumerate(array.shape) if side == coils]
        if coils == 1:
            return None
        if not places or array.size <= coils**2:
            raise ValueError(
                f"the noise scan is {dimensions(array.shape)}, and the scan has {coils} coils: "
                "give more samples than coils, for each of them"
            )
        if COIL_AXIS in own.bart_axes:
            places = [own.bart_axes.index(COIL_AXIS)]
        return np.moveaxis(array, places[0], 0).reshape(coils, -1)

    def sensitivities(
        self, axes: str, sides: tuple[int, ...], found: Findings
    ) -> Sensitivities | None:
        """Those that fit k-space of these ``axes`` and ``sides``."""
        if self._maps is None:
            return None
        variable, array = self._maps
        kept = [(a, n) for a, n in zip(axes, sides, strict=True) if n > 1 and a != "t"]
        letters = "".join(letter for letter, _ in kept)
        layouts = [letters, letters.replace("s", ""), *_USUAL]
        layouts += [x for own in layouts for x in (own.replace("c", "mc"), own + "m")]
        if variable.axes and (variable.bart_axes or variable.acquisition):
            named = [a for a, n in zip(variable.axes, variable.shape, strict=True) if n > 1]
            if SET_AXIS in variable.bart_axes:
                named[variable.bart_axes.index(SET_AXIS)] = "m"
            layouts = ["".join(named)]

        def count(letter: str, layout: str, shape: tuple[int, ...]) -> int:
            return int(np.prod([n for a, n in zip(layout, shape, strict=True) if a == letter]))

        for layout in (x for x in layouts if len(x) == array.ndim and ("z" in x) == ("z" in axes)):
            own = {letter: count(letter, layout, array.shape) for letter in "smctzyx"}
            theirs = {letter: count(letter, axes, sides) for letter in own}
            if own["c"] != theirs["c"] or own["s"] not in (1, theirs["s"]) or own["t"] > 1:
                continue
            is_kspace = _is_peaked(array, layout)
            same_grid = all(own[letter] == theirs[letter] for letter in "zyx")
            if own["m"] == 1 if is_kspace else same_grid and own["m"] <= 2:
                kind = "the k-space of a reference scan" if is_kspace else "coil maps"
                found.notes.append(f"--maps was taken for {kind}, with axes {layout}")
                return Sensitivities(array, layout, is_kspace)
        raise ValueError(
            f"--maps is {variable}, which does not fit a scan of {dimensions(sides)} ({axes}): "
            "give maps with the same coils, slices and pixels, or a reference scan's k-space"
        )

    def _open(
        self,
        options: KspaceOptions | TrajectoryOptions,
        path: Path,
        role: str,
        wanted: str,
        usual: str,
    ) -> tuple[Variable, np.ndarray]:
        with reading(path):
            find = partial(
                find_array,
                path,
                options.decimal,
                name=getattr(options, f"{role}_variable"),
                wanted=wanted,
                flag=f"--{role}-variable",
            )
            try:
                chosen, notes = find(
                    lambda v: len(v.sides) > 1 and bool(re.search(usual, v.name, re.I))
                )
            except NoMeasurements:
                chosen, notes = find(lambda v: len(v.sides) > 1 and "mask" not in v.name.lower())
            array = single_precision(chosen.load()).astype(np.complex64).reshape(chosen.sides)
            check_finite(array, "its entries")
            if not array.any():
                raise ValueError(f"{chosen} is all zero")
        choices = {f"{role}_variable": chosen.name}
        self.arrays.append(Sensing(array, path, chosen.name, notes, choices))
        return chosen, array


def _is_peaked(array: np.ndarray, axes: str) -> bool:
    others = tuple(axis for axis, letter in enumerate(axes) if letter not in "zyx")
    energy = (np.abs(array).astype(float) ** 2).sum(others)
    return bool(energy.max() > _PEAKED * energy[energy > 0].mean() or (energy > 0).mean() < _FILLED)
