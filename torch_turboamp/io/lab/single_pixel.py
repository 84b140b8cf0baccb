"""What single-pixel cameras share, whether their patterns are in a file or have a name."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from torch_turboamp.io.lab import repeats
from torch_turboamp.io.lab.instrument import Findings, Instrument, LabOperator, Shot
from torch_turboamp.io.lab.options import PatternOptions

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

COMPLEX_READINGS = (
    "the measurements are complex and the operator is real: "
    "save their real and imaginary parts as two images, or choose one with --variable"
)
_LONGEST_DELAY = 16  # patterns; so far is searched when the readings do not fit

# From a file's readings (images, C, readings) and their delay to (images, C, M).
Combine = Callable[[np.ndarray, int, Findings], np.ndarray]


class SinglePixel(Instrument):
    options: PatternOptions

    def __init__(self, options: PatternOptions) -> None:
        super().__init__(options)
        self.noise_gain = repeats.noise_gain(options)
        step = options.samples_per_pattern or 1
        self.delays = range(-_LONGEST_DELAY * step, _LONGEST_DELAY * step + 1, step)

    def _delayed_shots(
        self,
        readings: np.ndarray,
        y: np.ndarray,
        combine: Combine,
        operator: LabOperator,
        build: Callable[[], "Operator"],
    ) -> list[Shot]:
        """``y`` is what ``combine`` made of the ``readings``."""

        def delayed(index: int, delay: int) -> np.ndarray:
            own = readings[index : index + 1] if len(y) == len(readings) else readings
            if len(own) == 1 and repeats.parts_pairs(own, delay, self.options):
                raise ValueError(f"--delay {delay} would part each pattern from its inverse")
            return np.asarray(combine(own, delay, Findings())[0])

        return [
            Shot(image, operator, build, delayed=partial(delayed, n)) for n, image in enumerate(y)
        ]
