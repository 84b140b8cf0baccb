"""The operators that the commands know by name. A new one is its file and an entry here.

Nothing here imports torch or NumPy, since ``--help`` lists the entries.
"""

import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_turboamp.catalogue.spec import OperatorSpec
    from torch_turboamp.operators import Operator

ORDERINGS = ("random", "sequency", "zigzag", "cake")


def _share(spec: "OperatorSpec", of: int | None = None) -> int:
    return max(1, round(spec.ratio * (of or math.prod(spec.shape))))


def _per_block(spec: "OperatorSpec") -> int:
    blocks = math.prod(-(-side // spec.block_size) for side in spec.shape)
    return blocks * _share(spec, spec.block_size**2)


def _lines(spec: "OperatorSpec") -> int:
    return 8 * spec.shape[0] * _share(spec, spec.shape[1])


def _lines_of_frames(spec: "OperatorSpec") -> int:
    return 8 * math.prod(spec.shape[:2]) * _share(spec, spec.shape[2])


def _spokes(spec: "OperatorSpec") -> int:
    samples = 2 * max(spec.shape)
    return 8 * samples * _share(spec, max(spec.shape))


def _views(spec: "OperatorSpec") -> int:
    bins = math.ceil(math.hypot(*spec.shape))
    return bins * max(1, round(_share(spec) / bins))


def _strided(spec: "OperatorSpec") -> int:
    return math.prod(-(-side // round(spec.ratio**-0.5)) for side in spec.shape)


def _pixels(spec: "OperatorSpec") -> int:
    return math.prod(spec.shape[-2:])


def _dispersed(spec: "OperatorSpec") -> int:
    return _pixels(spec) + 2 * (spec.shape[0] - 1) * spec.shape[1]


@dataclass(frozen=True)
class Entry:
    """One kind of operator. Its functions are named by their place in ``operators``.

    Attributes:
        summary: a line of help.
        simulated: ``f(shape, m, seed=, **options)``, which draws one. Measurement files store
            these numbers and not the operator, so what it draws must never change.
        count: the ``m`` that a ratio stands for.
        given: ``f(array, **options)``, which builds one on the user's own array. It gets
            ``image_shape`` too, if it takes one.
        array: what that array is.
        options: those that a user may set.
        matrix: the shape of the matrix that the simulated one holds, if any.
        sized: whether the ratio has any effect.
        planes: whether it couples an image's channels, frames or bands. Its shape is (C, H, W).
    """

    summary: str
    simulated: str | None = None
    count: Callable[["OperatorSpec"], int] = _share
    given: str | None = None
    array: str | None = None
    options: tuple[str, ...] = ()
    matrix: Callable[["OperatorSpec"], tuple[int, int]] | None = None
    sized: bool = True
    planes: bool = False


def _fixed(summary: str, simulated: str) -> Entry:
    return Entry(summary, f"_convolution.{simulated}", _pixels, sized=False)


def _dense(summary: str, simulated: str) -> Entry:
    return Entry(summary, simulated, matrix=lambda spec: (_share(spec), math.prod(spec.shape)))


CATALOGUE = {
    "dct": Entry("random signs, then a subset of the DCT; suits any size", "RandomDCT"),
    "gaussian": _dense("a random Gaussian matrix", "Gaussian"),
    "binary": _dense("random patterns of 0 and 1", "_dense.simulate_binary"),
    "signs": _dense("random patterns of -1 and 1", "_dense.simulate_signs"),
    "dense": Entry("your own matrix", given="Dense", array="matrix"),
    "hadamard": Entry("a single-pixel camera", "Hadamard", options=("ordering",)),
    "block": Entry(
        "one matrix on every block",
        "_block.simulate",
        _per_block,
        given="Block",
        array="matrix",
        options=("block_size", "orthonormal"),
        matrix=lambda spec: (_share(spec, spec.block_size**2), spec.block_size**2),
    ),
    "fourier": Entry(
        "k-space samples of a real image",
        "_sampling.simulate_fourier",
        given="Fourier",
        array="mask",
        options=("centered", "origin"),
    ),
    "mask": Entry("a subset of the pixels", "_sampling.simulate_mask", given="Mask", array="mask"),
    "multicoil": Entry(
        "MRI with 8 coils; the ratio is of the lines", "_multicoil.simulate", _lines
    ),
    "radial": Entry(
        "radial MRI with 8 coils; the ratio sets the spokes", "_non_cartesian.simulate", _spokes
    ),
    "cine": Entry(
        "MRI of channels or frames, each with lines of its own",
        "_dynamic.simulate",
        _lines_of_frames,
        planes=True,
    ),
    "ct": Entry("parallel-beam CT; the ratio sets the views", "_sparse.simulate_ct", _views),
    "fan-beam": Entry("fan-beam CT; the ratio sets the views", "_tomography.simulate", _views),
    "sparse": Entry("your own sparse matrix", given="Sparse", array="matrix"),
    "blur": _fixed("a Gaussian blur of 1.6 pixels", "simulate_blur"),
    "box-blur": _fixed("a 9x9 box blur", "simulate_box_blur"),
    "downsample": Entry(
        "lower resolution; a ratio of 0.25 halves it",
        "_convolution.simulate_downsampling",
        _strided,
    ),
    "lensless": _fixed("a diffuser in place of the lens", "simulate_lensless"),
    "convolution": Entry(
        "your own kernel", given="Convolution", array="kernel", options=("boundary", "stride")
    ),
    "snapshot": Entry(
        "channels or frames, each under its own mask, summed",
        "_snapshot.simulate_video",
        _pixels,
        given="Snapshot",
        array="masks",
        options=("shift",),
        sized=False,
        planes=True,
    ),
    "spectral": Entry(
        "channels or bands under one mask, shifted and summed",
        "_snapshot.simulate_spectral",
        _dispersed,
        sized=False,
        planes=True,
    ),
}
SIMULATED = tuple(name for name, entry in CATALOGUE.items() if entry.simulated)


def describe(names: Iterable[str], *, options: bool = False) -> str:
    """A line of help for each entry."""
    lines = []
    for name in names:
        entry = CATALOGUE[name]
        taken = [f"{o}=" for o in entry.options] + [f"{entry.array}=FILE"] * bool(entry.array)
        extra = f" ({', '.join(taken)})" if options and taken else ""
        lines.append(f"  {name:<12}{entry.summary}{extra}")
    return "\n".join(lines)


def from_array(name: str, array: Any, shape: tuple[int, ...], **options: Any) -> "Operator":
    """The operator ``name`` on a user's own array, for images of ``shape``."""
    build = resolve(CATALOGUE[name].given)
    if "image_shape" in inspect.signature(build).parameters:
        options["image_shape"] = shape
    return build(array, **options)


def resolve(place: str | None) -> Callable[..., "Operator"]:
    module, _, name = f"torch_turboamp.operators.{place}".rpartition(".")
    function: Callable[..., Operator] = getattr(import_module(module), name)
    return function
