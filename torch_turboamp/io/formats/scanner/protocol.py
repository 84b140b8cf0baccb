"""What a scan's header says, and reading it from ISMRMRD's XML, which fastMRI's files have too."""

import math
from typing import NamedTuple
from xml.etree import ElementTree

from torch_turboamp.io.variables import Acquisition


class Direction(NamedTuple):
    """One direction of k-space. Zero stands for what the header leaves out."""

    size: int = 0  # of the encoded grid
    fov: float = 0.0  # of that grid, in mm
    image_size: int = 0
    image_fov: float = 0.0
    centre: int = 0  # the number of the line through zero frequency

    @property
    def oversampling(self) -> float:
        if self.fov and self.image_fov:
            return max(1.0, self.fov / self.image_fov)
        return max(1.0, self.size / self.image_size) if self.image_size else 1.0

    def kept(self, side: int) -> int:
        """How many of the ``side`` pixels across the encoded field of view are the image."""
        by_fov = round(side / self.oversampling)
        if self.image_size and (by_fov == side or abs(by_fov - self.image_size) <= 1):
            return min(side, self.image_size)
        return max(1, by_fov)


class Protocol(NamedTuple):
    z: Direction  # partitions; a 2-D scan's ``image_fov`` is the thickness of a slice
    y: Direction  # lines
    x: Direction  # the readout
    trajectory: str = "cartesian"
    calibration: str = ""  # "separate" or "interleaved", if it is not part of each image
    multiband: bool = False
    echo_planar: bool = False  # only a hint: other sequences may leave these settings on


def positive(value: object) -> float:
    """A header's number, or zero if it is missing or makes no sense."""
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return 0.0
    return number if 0 < number < math.inf else 0.0


def read_encodings(xml: bytes | str) -> list[Protocol]:
    """Headers often depart from the schema, so only what is needed is looked for."""
    text = xml.decode(errors="replace") if isinstance(xml, bytes) else xml
    try:
        root = ElementTree.fromstring(text.strip("\0 \r\n\t\ufeff"))
    except ElementTree.ParseError as error:
        raise ValueError(f"damaged: its header is not XML ({error}): convert it again") from None
    return [_protocol(encoding) for encoding in root.iterfind("{*}encoding")]


def fastmri_acquisition(xml: bytes | str, shape: tuple[int, ...]) -> Acquisition | None:
    """For k-space whose rows are the readout's samples, with its oversampling left in."""
    try:
        protocol = read_encodings(xml)[0]
    except (ValueError, IndexError):  # the k-space can do without
        return None
    (height, width), x, y = shape[-2:], protocol.x, protocol.y
    image_shape = min(height, x.image_size or height), min(width, y.image_size or width)
    spacing = protocol.z.image_fov or protocol.z.fov, x.fov / height, y.fov / width
    return Acquisition(image_shape=image_shape, spacing=spacing if all(spacing) else None)


def _protocol(encoding: ElementTree.Element) -> Protocol:
    def text(path: str) -> str:
        return encoding.findtext("/".join(f"{{*}}{tag}" for tag in path.split("/")), "").strip()

    def direction(axis: str, step: int) -> Direction:
        return Direction(
            int(positive(text(f"encodedSpace/matrixSize/{axis}"))),
            positive(text(f"encodedSpace/fieldOfView_mm/{axis}")),
            int(positive(text(f"reconSpace/matrixSize/{axis}"))),
            positive(text(f"reconSpace/fieldOfView_mm/{axis}")),
            int(positive(text(f"encodingLimits/kspace_encoding_step_{step}/center"))),
        )

    mode = text("parallelImaging/calibrationMode")
    return Protocol(
        direction("z", 2),
        direction("y", 1),
        direction("x", 0),
        trajectory=text("trajectory").lower() or "cartesian",
        calibration="separate" if mode == "external" else mode,
        multiband=positive(text("parallelImaging/multiband/multiband_factor")) > 1,
        echo_planar="EPI" in text("trajectoryDescription/identifier"),
    )
