"""Recordings of instruments, beside each field's own tool. A case returns the rows of a table."""

from torch_turboamp.bench.instruments._cameras import Cameras
from torch_turboamp.bench.instruments._ct import CT
from torch_turboamp.bench.instruments._microscope import Microscope
from torch_turboamp.bench.instruments._mri import CartesianMRI
from torch_turboamp.bench.instruments._scanners import SimulatedMRI
from torch_turboamp.bench.instruments._spiral import SpiralMRI


class Instruments(CartesianMRI, SimulatedMRI, SpiralMRI, CT, Cameras, Microscope):
    """All cases."""
