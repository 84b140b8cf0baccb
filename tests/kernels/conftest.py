import os

import pytest
import torch

from torch_turboamp import kernels
from torch_turboamp.kernels import _library


def _require(name):
    """Where no compiler built the kernels, their tests skip; but not in CI."""
    if kernels.status() != f"compiled kernels ({name})":
        (pytest.fail if os.environ.get("CI") else pytest.skip)(kernels.status())


@pytest.fixture(params=_library.runnable())
def each_set(request, monkeypatch):
    """Every instruction set that this processor runs."""
    monkeypatch.setenv("TURBOAMP_KERNELS", request.param)
    _require(request.param)


@pytest.fixture
def built(monkeypatch):
    monkeypatch.delenv("TURBOAMP_KERNELS", raising=False)
    _require(_library.runnable()[-1])


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def calls(monkeypatch):
    """The names of the kernels that have run."""
    names = []

    def call(name, *fields):
        names.append(name)
        _library.call(name, *fields)

    for module in "_patches", "_trees":
        monkeypatch.setattr(f"torch_turboamp.kernels.{module}.call", call)
    return names
