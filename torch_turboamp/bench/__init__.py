"""Comparisons of reconstruction methods on the same measurements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_turboamp.bench._compare import compare
    from torch_turboamp.bench._images import load_images, load_msrc
    from torch_turboamp.bench._metric import Metric
    from torch_turboamp.bench._report import Report

__all__ = ["Metric", "Report", "compare", "load_images", "load_msrc"]

# Imported on first use, so that `bench.metrics` does not bring in the baselines and the plots.
_HOMES = {
    "Metric": "_metric",
    "Report": "_report",
    "compare": "_compare",
    "load_images": "_images",
    "load_msrc": "_images",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
