"""The measurement file: an .npz with the array ``y`` and a JSON description, ``turboamp``.

docs/command-line.md specifies it. Every version ever written must stay readable.
"""

import io
import json
import math
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_turboamp._limits import dimensions
from torch_turboamp.catalogue.spec import OperatorSpec
from torch_turboamp.io.checks import NoMeasurements, reading
from torch_turboamp.io.formats.hdf5 import holds_scan
from torch_turboamp.io.formats.npz import member_header, read_member
from torch_turboamp.io.listing import PathLike
from torch_turboamp.io.signatures import HDF5_SUFFIXES, is_raw_scan
from torch_turboamp.io.variables import NUMERIC_KINDS, check_finite, single_precision

if TYPE_CHECKING:
    from torch import Tensor

    from torch_turboamp.operators import Operator

VERSION = 1

_DESCRIPTION = "turboamp"
_MAX_DESCRIPTION_BYTES = 2**20


@dataclass(frozen=True)
class Measurement:
    y: np.ndarray  # (C, M)
    operator: OperatorSpec
    signature: tuple[float, ...]  # see `operator_signature`
    noise_variance: tuple[float, ...]  # one for each channel
    value_range: tuple[float, float]  # the pixel values of black and white
    source: str  # the image's file name


def load_measurement(path: PathLike) -> tuple["Tensor", "Operator"]:
    """The measurements y (1, C, M) and the operator of a file written by ``turboamp measure``."""
    import torch

    measurement = read_measurement(Path(path))
    with reading(Path(path)):
        operator = rebuild_operator(measurement.operator, measurement.signature)
    return torch.from_numpy(measurement.y)[None], operator


def operator_signature(operator: "Operator") -> tuple[float, ...]:
    """A few measurements of a fixed image, by which a rebuilt operator is recognised."""
    import torch

    probe = np.random.RandomState(0).standard_normal(operator.image_shape)
    y = operator(torch.from_numpy(probe).float()).real
    picked = y[[(len(y) - 1) * step // 7 for step in range(8)]]
    return tuple(round(value, 5) for value in picked.tolist())


def rebuild_operator(spec: OperatorSpec, signature: tuple[float, ...]) -> "Operator":
    operator = spec.build()
    rebuilt = np.array(operator_signature(operator))
    if np.abs(rebuilt - signature).max() > 1e-2 * np.abs(rebuilt).max():
        raise ValueError(
            "the operator it describes is not the one that measured it: "
            "the description was changed, so measure the image again"
        )
    return operator


def encode_measurement(measurement: Measurement) -> bytes:
    description = {"version": VERSION, **asdict(measurement)}
    y = description.pop("y")
    buffer = io.BytesIO()
    np.savez(buffer, y=y, turboamp=json.dumps(description))
    return buffer.getvalue()


def is_measurement(path: Path) -> bool:
    if path.suffix.lower() != ".npz":
        return False
    with reading(path), zipfile.ZipFile(path) as archive:
        return f"{_DESCRIPTION}.npy" in archive.namelist()


def read_measurement(path: Path) -> Measurement:
    with reading(path):
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(path) as archive:
                if f"{_DESCRIPTION}.npy" in archive.namelist():
                    return _read_version_1(archive, _description(archive))
        if is_raw_scan(path) or (path.suffix.lower() in HDF5_SUFFIXES and holds_scan(path)):
            raise NoMeasurements("it holds an MRI scanner's k-space: pass --kspace")
        raise ValueError(
            'not written by "turboamp measure", so its operator is unknown: '
            "pass --matrix FILE --shape HxW, or --mask FILE"
        )


def _description(archive: zipfile.ZipFile) -> dict[str, Any]:
    name = f"{_DESCRIPTION}.npy"
    if archive.getinfo(name).file_size > _MAX_DESCRIPTION_BYTES:
        raise ValueError("damaged: its description is over the limit of 1 MiB")
    member_header(archive, name)
    description: dict[str, Any] = json.loads(read_member(archive, name).item())
    if description["version"] != VERSION:
        raise ValueError(
            f"its format is version {description['version']}, and this release reads up to "
            f"version {VERSION}: upgrade torch_turboamp"
        )
    return description


def _read_version_1(archive: zipfile.ZipFile, description: dict[str, Any]) -> Measurement:
    fields = description["operator"]
    spec = OperatorSpec(**{**fields, "shape": tuple(fields["shape"])})
    shape, dtype = member_header(archive, "y.npy")
    count = spec.num_measurements
    if shape not in ((1, count), (3, count)) or dtype.kind not in NUMERIC_KINDS:
        raise ValueError(f"y is {dimensions(shape)} {dtype}; expected 1x{count} or 3x{count}")
    y = single_precision(read_member(archive, "y.npy"))
    check_finite(y, "the measurements")
    black, white = _numbers(description, "value_range", 2)
    noise_variance = _numbers(description, "noise_variance", len(y))
    if black >= white or min(noise_variance) < 0:
        raise ValueError("damaged: value_range must rise, and noise_variance cannot be negative")
    signature = _numbers(description, "signature", 8)
    source = str(description["source"])
    return Measurement(y, spec, signature, noise_variance, (black, white), source)


def _numbers(description: dict[str, Any], key: str, count: int) -> tuple[float, ...]:
    numbers = tuple(map(float, description[key]))
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise ValueError(f"damaged: {key} should be {count} finite numbers")
    return numbers
