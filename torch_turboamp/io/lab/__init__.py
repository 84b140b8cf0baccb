"""A lab's own files: deciding what each array in them is.

Each kind of `Instrument` has a file, and a record of its own in `options`. Whatever is left out or
assumed is named in a note, and what has two readings is an error that names the flag which decides.
"""

from collections.abc import Callable
from typing import Any

from torch_turboamp.io.lab import options
from torch_turboamp.io.lab.blocks import BlockCamera
from torch_turboamp.io.lab.blur import Blur
from torch_turboamp.io.lab.instrument import Instrument
from torch_turboamp.io.lab.kspace import Scanner
from torch_turboamp.io.lab.named import NamedPatterns
from torch_turboamp.io.lab.patterns import GivenPatterns
from torch_turboamp.io.lab.sampled import Sampled
from torch_turboamp.io.lab.sinogram import Tomograph
from torch_turboamp.io.lab.snapshot import SnapshotCamera
from torch_turboamp.io.lab.trajectory import TrajectoryScanner

_INSTRUMENTS: dict[type, Callable[[Any], Instrument]] = {
    options.TrajectoryOptions: TrajectoryScanner,
    options.KspaceOptions: Scanner,
    options.MaskOptions: Sampled,
    options.BlockOptions: BlockCamera,
    options.MatrixOptions: GivenPatterns,
    options.NamedOptions: NamedPatterns,
    options.BlurOptions: Blur,
    options.SnapshotOptions: SnapshotCamera,
    options.SinogramOptions: Tomograph,
}


def open_instrument(**flags: Any) -> Instrument | None:
    """None if the flags describe none, so that the inputs have to describe their own."""
    chosen = options.options_for(flags)
    return _INSTRUMENTS[type(chosen)](chosen) if chosen else None
