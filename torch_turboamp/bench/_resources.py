"""Measuring time, memory and the number of tensor operations."""

import contextlib
import math
import multiprocessing
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_turboamp import _tensors, kernels
from torch_turboamp._heap import release_freed_memory
from torch_turboamp.denoisers.invariant import _prior as _trees
from torch_turboamp.denoisers.non_local import _patches

T = TypeVar("T")

# The host needs the result of these, or its size, or their error code.
_WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}


def timed(function: Callable[[], T], device: torch.device) -> tuple[T, float]:
    """The function's value, and the seconds until the device had finished its work."""
    _synchronise(device)
    start = time.perf_counter()
    value = function()
    _synchronise(device)
    return value, time.perf_counter() - start


def race(
    contenders: Mapping[str, Callable[[], Any]],
    device: torch.device,
    repeats: int,
    budget: float = 20.0,
) -> tuple[dict[str, float], dict[str, Any]]:
    """Each contender's least time and last value.

    They run in turn, so that drift in the machine's speed touches all alike. One that has used
    ``budget`` seconds is not run again.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    values = {}
    for _ in range(repeats):
        for name, function in contenders.items():
            if sum(times[name]) < budget:
                values[name], seconds = timed(function, device)
                times[name].append(seconds)
    return {name: min(seconds) for name, seconds in times.items()}, values


@dataclass
class Memory:
    """Bytes: the highest level, and its rise over the level at the start. NaN if unknown."""

    peak: float = math.nan
    rise: float = math.nan


@contextlib.contextmanager
def watch_memory(device: torch.device) -> Iterator[Memory]:
    """Tensor memory on a CUDA device; otherwise the process's resident memory."""
    memory = Memory()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        start = float(torch.cuda.memory_allocated(device))
        yield memory
        memory.peak = torch.cuda.max_memory_allocated(device)
    else:
        start = _resident("VmRSS") if _reset_peak() else math.nan
        yield memory
        memory.peak = _resident("VmHWM")
    memory.rise = max(memory.peak - start, 0.0)


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a module-level function where no earlier work has warmed a cache or taken memory."""
    context = multiprocessing.get_context("spawn")
    threads = (torch.get_num_threads(),)
    with ProcessPoolExecutor(1, context, torch.set_num_threads, threads) as pool:
        return pool.submit(function, *arguments).result()


class OperationCounter(TorchDispatchMode):
    """Counts the tensor operations that compute: about one kernel launch each on a GPU.

    The compiled kernels stand aside while it is active.

    Attributes:
        waits: the operations at which the host would wait for a GPU.
        bytes: the sizes of all their inputs and outputs, with a broadcast value counted once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.count = self.waits = self.bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if func.is_view or name == "_unsafe_view":
            return result
        self.count += 1
        masked = name == "index" and any(x is not None and x.dtype == torch.bool for x in args[1])
        self.waits += masked or name in _WAITING
        if "empty" not in name:
            self.bytes += _stored_bytes((args, result))
        return result


def _stored_bytes(x: Any) -> int:
    if not isinstance(x, Tensor):
        return sum(map(_stored_bytes, x)) if isinstance(x, tuple | list) else 0
    if x.layout != torch.strided:  # a value and an index for each entry
        return x._nnz() * (x.element_size() + 4)
    return x.element_size() * math.prod(
        n for n, step in zip(x.shape, x.stride(), strict=True) if step
    )


class _HostReads(TorchFunctionMode):
    """Adds the waits that are no tensor operation on a CPU."""

    def __init__(self, counter: OperationCounter) -> None:
        super().__init__()
        self.counter = counter

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counter.waits += func in (Tensor.tolist, Tensor.cpu)
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def count_as_on_a_gpu() -> Iterator[OperationCounter]:
    """A counter, with a GPU's chunks and without the choices that a CPU makes by looking."""
    with (
        patch.object(_tensors, "can_read", lambda _: False),
        patch.object(_trees, "_CPU_CHUNK", _trees._GPU_CHUNK),
        patch.object(_patches, "_CPU_CHUNK", _patches._GPU_CHUNK),
        OperationCounter() as counter,
        _HostReads(counter),
    ):
        yield counter


def count_kernels(function: Callable[[], Any]) -> dict[str, int]:
    """What is left of the graphs that ``function`` compiles: fused loops, and library calls."""
    from torch._inductor import metrics
    from torch._inductor.utils import run_and_get_code

    metrics.reset()
    code = "\n".join(run_and_get_code(function)[1])
    calls = re.findall(
        r"^ +(?:\w+ = )?(?:extern_kernels|torch\.ops|aten)\.(\w[\w.]*)\(", code, re.MULTILINE
    )
    views = ("aten.view", "aten.reshape", "aten.permute", "aten.select", "aten.slice")
    return {
        "fused kernels": metrics.generated_kernel_count,
        "library calls": sum(not name.startswith(views) for name in calls),
    }


def describe_machine(device: torch.device) -> str:
    if device.type == "cuda":
        hardware = torch.cuda.get_device_name(device)
    else:
        name = _system_field("/proc/cpuinfo", "model name") or platform.machine()
        hardware = f"{name}, {torch.get_num_threads()} of {os.cpu_count()} threads"
        hardware += f", {kernels.status()}"
    return f"{hardware}, torch {torch.__version__}"


def _synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def _reset_peak() -> bool:
    """Give freed memory back and restart the high-water mark, where the system can (Linux)."""
    try:
        release_freed_memory()
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return False
    return True


def _resident(field: str) -> float:
    if value := _system_field("/proc/self/status", field):
        return 1024 * float(value.split()[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return math.nan


def _system_field(path: str, field: str) -> str | None:
    with contextlib.suppress(OSError):
        for line in Path(path).read_text().splitlines():
            if line.startswith(field):
                return line.partition(":")[2].strip()
    return None
