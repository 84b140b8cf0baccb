import sys

import pytest
import torch

from torch_turboamp import denoisers
from torch_turboamp._tensors import choose
from torch_turboamp.bench._resources import OperationCounter, count_as_on_a_gpu, race, watch_memory
from torch_turboamp.bench._speed import Speed


def test_rivals_run_in_turn_and_the_least_time_counts(monkeypatch):
    clock, order = [0.0], []
    monkeypatch.setattr("torch_turboamp.bench._resources.time.perf_counter", lambda: clock[0])

    def contender(name, *costs):
        remaining = list(costs)

        def run():
            order.append(name)
            clock[0] += remaining.pop(0)

        return run

    contenders = {"a": contender("a", 3, 1, 2), "b": contender("b", 15, 10)}
    seconds, _ = race(contenders, torch.device("cpu"), repeats=3, budget=20)
    assert seconds == {"a": 1, "b": 10}
    assert order == list("ababa")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can restart the high-water mark")
def test_memory_sees_a_passing_allocation_and_forgets_it(device):
    for size in (200_000_000, 50_000_000):
        with watch_memory(device) as memory:
            torch.ones(size, dtype=torch.uint8, device=device)
        assert memory.rise == pytest.approx(size, rel=0.2)


def test_views_are_not_counted_as_operations():
    x = torch.ones(4, 4)
    with OperationCounter() as counter:
        (x.T[:2] @ x + 1).view(-1).sum()
    assert counter.count == 3


def test_waits_and_bytes_are_counted():
    x, flags = torch.ones(100), torch.ones(100, dtype=torch.bool)
    with count_as_on_a_gpu() as counter:
        x + x[:1].expand(100)
        assert (counter.count, counter.waits, counter.bytes) == (1, 0, 400 + 4 + 400)
        choose(flags, x, -x)  # a CPU would look, and launch nothing
        assert (counter.count, counter.waits) == (3, 0)
        x[0].item(), bool(flags[0]), x.tolist(), x[flags], flags.nonzero()
    assert counter.waits == 5


def test_the_compiled_kernels_do_not_hide_operations(monkeypatch):
    x, counts = torch.rand(1, 1, 16, 16), []
    for setting in "off", "off", "on":  # the first call makes the constants
        monkeypatch.setenv("TURBOAMP_KERNELS", setting)
        with count_as_on_a_gpu() as counter:
            denoisers.NonLocal()(x, 0.1)
        counts.append(counter.count)
    assert counts[1] == counts[2]


def test_launches_of_a_matrix_an_fft_and_a_stack(monkeypatch):
    kinds = ["gaussian", "fourier", "snapshot"]
    monkeypatch.setattr("torch_turboamp.bench._speed.SIMULATED", kinds)
    with torch.no_grad():
        rows = Speed(torch.device("cpu"), shrink=8).launches()
    assert [row["operator"] for row in rows if row["preset"] == "default"] == kinds
    for row in rows:
        assert 0 < row["waits"] < row["operations"] < row["operations, new"]
        assert row["operations"] > 50 * row["iterations"] and row["kB/pixel"] > 1
