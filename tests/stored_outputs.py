"""A small solve on every route and preset, whose outputs are stored in the fixtures.

python tests/stored_outputs.py           # a digest, to show that a move changes no bit
python tests/stored_outputs.py --write   # after a change of behaviour that is meant
"""

import hashlib
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pywt.data
import torch
import torch.nn.functional as F

from torch_turboamp import TurboAMP, operators
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.operators import _dense

FILE = Path(__file__).parent / "fixtures" / "stored_outputs.npz"
SHAPE = (24, 24)
FIELDS = "image", "mse", "status", "iterations", "noise_variance", "offset", "outlier"


def _normal(*shape):
    return torch.tensor(np.random.RandomState(0).standard_normal(shape))


def _functions():
    matrix = _normal(230, 576)
    return operators.FromFunctions(
        lambda x: x.flatten(1) @ matrix.T, None, SHAPE, dtype=matrix.dtype
    )


def _named(name, ratio=0.4):
    return lambda: build_operator(name, SHAPE, ratio)


OPERATORS = {
    "gaussian": _named("gaussian"),
    "unfactorised": _named("gaussian"),
    "few": _named("gaussian", 0.1),
    "tall": lambda: operators.Dense(_normal(700, 576), SHAPE),
    "dct": _named("dct"),
    "block": lambda: operators.Block(_normal(40, 100), SHAPE, 10),
    "functions": _functions,
    "mask": _named("mask"),
    "fourier": _named("fourier"),
    "complex": lambda: operators.Fourier(build_operator("fourier", SHAPE, 0.4).mask),
    "blur": _named("blur", 1.0),
    "ct": _named("ct"),
    "lensless": _named("lensless", 1.0),
    "coils": _named("multicoil", 1.0),
    "video": lambda: operators.Snapshot(_normal(4, *SHAPE) > 0),
}
CASES = [
    *(f"default {name}" for name in OPERATORS),
    *(f"best {name}" for name in ("unfactorised", "dct", "block", "fourier", "ct", "video")),
    *(f"paper-{prior} gaussian" for prior in ("gm", "bg")),
    *(
        f"{route} {option}"
        for route in ("paper-gm gaussian", "default dct", "default fourier", "default ct")
        for option in ("colour", "variances", "bounds", "offset", "fixed", "spike")
    ),
]


def solve(case, dtype=torch.float64):
    """The fields of the result for an exact and a noisy image."""
    preset, name, option = [*case.split(), None][:3]
    op = OPERATORS[name]()
    photos = np.stack([pywt.data.camera(), pywt.data.ascent(), pywt.data.aero()]) / 255
    x = F.interpolate(torch.tensor(photos)[None], SHAPE, mode="area")
    if name == "video":
        x = torch.stack([x[:, :1].roll(t, -1) for t in range(4)], 2)
    y = op(x if option == "colour" else x[:, :1])
    deviation = 0.02 * y.abs().std() * torch.ones(y.shape[-1])
    deviation[::3] *= 5 if option == "variances" else 1
    y = torch.cat([y, y + deviation * _normal(*y.shape)])
    if option == "offset":
        y = y + y.abs().mean()
    if option == "spike":
        y[..., 100] = 4 * y.abs().max()
    options = {
        "variances": {"noise_variance": deviation.square()},
        "bounds": {"bounds": (0.1, 0.8)},
        "fixed": {"iterations": 7},
    }.get(option, {})
    least = {"_MANY_ROWS": 1 if name == "unfactorised" else 10**9, "_SLOW_PRODUCT": 1}
    with patch.multiple(_dense, **least), warnings.catch_warnings(action="ignore"):
        y = y.to(dtype.to_complex() if y.is_complex() else dtype)
        result = TurboAMP(op, preset, **options).solve(y)
    return {field: getattr(result, field).numpy() for field in FIELDS}


def _narrow(values):
    return values.astype({"f": np.float32, "c": np.complex64, "i": np.int16}[values.dtype.kind])


if __name__ == "__main__":
    torch.set_num_threads(1)
    if "--write" in sys.argv:
        arrays = {f"{c}/{k}": _narrow(v) for c in CASES for k, v in solve(c).items()}
        np.savez_compressed(FILE, **arrays)
    else:
        for case in CASES:
            outputs = (v for d in (torch.float32, torch.float64) for v in solve(case, d).values())
            print(hashlib.sha256(b"".join(v.tobytes() for v in outputs)).hexdigest()[:16], case)
