"""What cameras share whose measurements are a sensor's frame."""

import numpy as np

from torch_turboamp.io.lab.instrument import Instrument
from torch_turboamp.io.lab.options import BlurOptions, SnapshotOptions
from torch_turboamp.io.lab.sensing import Sensing
from torch_turboamp.io.variables import Variable, single_precision

SHORTEST_SIDE = 8  # of a frame


class Camera(Instrument):
    options: BlurOptions | SnapshotOptions
    sensing: Sensing
    takes_images = True
    _usual_name = r"meas|^y$|snapshot|raw|blur"

    def _above_dark(self, array: np.ndarray, variable: Variable) -> np.ndarray:
        if np.iscomplexobj(array):
            raise ValueError(f"{variable} is complex, and a sensor's frame is real")
        return single_precision(array) - (self.options.dark or 0) * variable.unit


def plane_axis(variable: Variable) -> int:
    """Of three axes, the shorter end counts the planes."""
    return -1 if variable.sides[-1] < variable.sides[0] else 0
