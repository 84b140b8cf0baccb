"""Full float32 for other people's maps.

cuDNN rounds the inputs of a convolution to TF32 by default, which has three digits. A blur then
fails the probes' tests of its closed form, and conjugate gradients stall.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

_LOCK = threading.Lock()
# The setting as it was, once for each thread or call that is inside.
_INSIDE: list[tuple[Any, str, Any]] = []


def without_tf32() -> AbstractContextManager[None]:
    """The setting belongs to the process, so the last caller to leave puts it back."""
    return nullcontext() if torch.compiler.is_compiling() else _switched_off()


@contextmanager
def _switched_off() -> Iterator[None]:
    with _LOCK:
        _INSIDE.append(_INSIDE[0] if _INSIDE else _switch_off())
    try:
        yield
    finally:
        with _LOCK:
            setting = _INSIDE.pop()
            if not _INSIDE:
                setattr(*setting)


def _switch_off() -> tuple[Any, str, Any]:
    """torch has two ways to set it, and refuses the older once the newer has been used."""
    cudnn: Any = torch.backends.cudnn
    try:
        before, cudnn.allow_tf32 = cudnn.allow_tf32, False
    except RuntimeError:
        before, cudnn.conv.fp32_precision = cudnn.conv.fp32_precision, "ieee"
        return cudnn.conv, "fp32_precision", before
    return cudnn, "allow_tf32", before
