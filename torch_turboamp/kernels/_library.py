"""Loading the compiled library, deciding when it serves, and calling it."""

import ctypes
import functools
import os
import struct
import warnings
from importlib.machinery import EXTENSION_SUFFIXES
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_turboamp.kernels import _sources

_SWITCH = "TURBOAMP_KERNELS"
_ERRORS: dict[int, tuple[type[Exception], str]] = {
    1: (MemoryError, "not enough memory"),
    2: (IndexError, "the plan or the state does not fit the image"),
    3: (TypeError, "wrong number of arguments"),
}
_PARENT = os.getpid()


class Library(NamedTuple):
    """The functions of one instruction set; or None, and why."""

    functions: ctypes.CDLL | None
    name: str


def status() -> str:
    """Which code runs the priors' inner passes on this CPU, in a few words."""
    functions, name = _chosen()
    return f"compiled kernels ({name})" if functions else f"tensor code ({name})"


def runnable() -> list[str]:
    """The instruction sets that this processor has, as torch sees it; narrowest first."""
    names, widest = list(_sources.instruction_sets()), torch.backends.cpu.get_cpu_capability()
    return names[: names.index(widest.lower()) + 1] if widest.lower() in names else names[:1]


def serves(image: Tensor, *others: Tensor | None) -> bool:
    """Whether a kernel may take these inputs: plain float32 on a CPU, that nothing is recording."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._are_functorch_transforms_active():
        return False
    for x in image, *others:
        if x is None:
            continue
        if type(x) not in (Tensor, torch.nn.Parameter) or not x.is_cpu or x.dtype != torch.float32:
            return False
        if x.requires_grad and torch.is_grad_enabled():
            return False
        if forward_ad.unpack_dual(x).tangent is not None:
            return False
    return image.numel() > 0 and _chosen().functions is not None


def dense(x: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """``x`` as a kernel reads it. It raises unless ``x`` broadcasts to ``shape``."""
    if x.dtype != dtype or not x.is_cpu:
        raise TypeError(f"expected {dtype} on the CPU; got {x.dtype} on {x.device}")
    return (x if x.shape == shape else x.expand(shape)).resolve_neg().contiguous()


def call(name: str, *fields: Tensor | int | float | None) -> None:
    """Run a kernel on the fields of its ``Arguments`` after the threads, without the GIL."""
    # OpenMP's threads do not survive a fork, so a child starts its own.
    fields = torch.get_num_threads(), _openmp() if os.getpid() == _PARENT else 0, *fields
    words = [x.data_ptr() if isinstance(x, Tensor) else 0 if x is None else x for x in fields]
    packed = struct.pack("".join("d" if isinstance(x, float) else "q" for x in words), *words)
    arguments = (ctypes.c_int64 * len(words)).from_buffer_copy(packed)
    if outcome := getattr(_chosen().functions, name)(arguments, ctypes.c_size_t(len(packed))):
        kind, reason = _ERRORS[outcome]
        raise kind(f"{name}: {reason}")


def _chosen() -> Library:
    return _load(os.environ.get(_SWITCH, ""))


@functools.cache
def _load(setting: str) -> Library:
    names = runnable()
    if setting in ("off", "0"):
        return Library(None, f"{_SWITCH}={setting}")
    if setting not in ("", "on", "1", *names):
        raise ValueError(f"{_SWITCH} must be one of on, off, {', '.join(names)}; got {setting!r}")
    for name in [setting] if setting in names else reversed(names):
        for path in (_sources.FOLDER / f"{name}{suffix}" for suffix in EXTENSION_SUFFIXES):
            if not path.is_file():
                continue
            try:
                functions = ctypes.CDLL(str(path))
                functions.source_digest.restype = ctypes.c_uint64
            except (OSError, AttributeError) as error:
                return _refused(f"the kernels do not load: {error}")
            if functions.source_digest() != _sources.digest():
                return _refused("the kernels were built from other sources")
            return Library(functions, name)
    return Library(None, "the kernels were not built")


def _refused(reason: str) -> Library:
    warnings.warn(
        f"{reason}. The slower tensor code runs until torch_turboamp is installed again.",
        RuntimeWarning,
        stacklevel=2,
    )
    return Library(None, reason)


@functools.cache
def _openmp() -> int:
    """The address of the function that runs a team of torch's own threads; or zero."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0
