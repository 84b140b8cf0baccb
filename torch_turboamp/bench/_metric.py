"""A user's own measures of image quality."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_turboamp._limits import dimensions
from torch_turboamp.bench._own import import_callable
from torch_turboamp.bench._records import one_line, unit_range
from torch_turboamp.bench._spec import Spec
from torch_turboamp.bench._summary import is_taken


@dataclass(frozen=True)
class Metric:
    """A measure for :func:`compare`, where a bare function does not say enough.

    Args:
        function: ``function(estimate, truth)`` gives one number for two (1, C, H, W) tensors.
        higher_is_better: decides which value a LaTeX table sets in bold. By default it is the
            function's attribute of that name, which torchmetrics' classes have.
        raw: pass the images as they are. By default they are float32 magnitudes clipped to
            [0, 1], as for PSNR and SSIM.
    """

    function: Callable[[Tensor, Tensor], Any]
    higher_is_better: bool | None = None
    raw: bool = False


Metrics = Sequence[str] | Mapping[str, str | Metric | Callable[[Tensor, Tensor], Any]]


class Scorer:
    """The metrics of a comparison, each tried on every shape of image before the run."""

    def __init__(self, metrics: Metrics, truths: Sequence[Tensor], device: torch.device) -> None:
        self.metrics = {name: _ready(m, device) for name, m in _parse_all(metrics).items()}
        self._device = device
        self._wants_colour: set[str] = set()
        for name in self.metrics:
            for truth in truths:
                self._try(name, truth)

    def __call__(self, name: str, estimate: Tensor, truth: Tensor) -> float:
        metric = self.metrics[name]
        if not estimate.isfinite().all():
            return math.nan
        pair = [x if metric.raw else unit_range(x, truth).float() for x in (estimate, truth)]
        copies = 3 if name in self._wants_colour and len(truth) == 1 else 1
        with torch.no_grad():
            value = metric.function(*(x.repeat(1, copies, 1, 1).to(self._device) for x in pair))
        if _accumulates(metric.function):
            metric.function.reset()  # type: ignore[attr-defined]
        if (value := torch.as_tensor(value, dtype=torch.float64)).numel() != 1:
            raise ValueError(f"it returned shape {tuple(value.shape)}")
        return value.item()

    def _try(self, name: str, truth: Tensor) -> None:
        """One that refuses a grey image, as LPIPS does, gets it as three equal channels."""
        try:
            self(name, 0.9 * truth, truth)
        except Exception as error:
            if len(truth) == 1 and name not in self._wants_colour:
                self._wants_colour.add(name)
                return self._try(name, truth)
            repeated = ", and on three copies of it as colour" * (len(truth) == 1)
            raise ValueError(
                f"the metric {name!r} fails on an image of {dimensions(truth.shape)}{repeated} "
                f"({one_line(error)}): it must take (estimate, truth), each (1, C, H, W), "
                "and return one number"
            ) from error


def _parse_all(metrics: Metrics) -> dict[str, Metric]:
    if isinstance(metrics, Mapping):
        parsed = [(str(name), _parse(metric)[1]) for name, metric in metrics.items()]
    else:
        single = not isinstance(metrics, Sequence) or isinstance(metrics, str)
        parsed = [_parse(metric) for metric in ([metrics] if single else metrics)]
    names = [name for name, _ in parsed]
    for index, name in enumerate(names):
        if is_taken(name, names[:index] + names[index + 1 :]):
            raise ValueError(
                f"the results already have a column named {name!r}: give the metric another "
                "name, with label= or as its key"
            )
    return dict(parsed)


def _parse(metric: Any) -> tuple[str, Metric]:
    if not isinstance(metric, str):
        metric = metric if isinstance(metric, Metric) else Metric(metric)
        if not callable(metric.function) or inspect.isclass(metric.function):
            raise ValueError(
                f"a metric is a function or an instance that can be called, not {metric.function!r}"
            )
        return getattr(metric.function, "__name__", type(metric.function).__name__), metric
    spec = Spec.parse(metric)
    if ":" not in spec.name:
        raise ValueError(
            f"unknown metric {spec.name!r}: NMSE, PSNR and SSIM are always given, and any other "
            "is written module:callable"
        )
    name = str(spec.options.pop("label", spec.name.partition(":")[2]))
    own = {key: spec.options.pop(key) for key in ("higher_is_better", "raw") if key in spec.options}
    if not all(isinstance(value, bool) for value in own.values()):
        raise ValueError(f"{metric!r}: higher_is_better= and raw= take true or false")
    function = import_callable(spec.name)
    bound = partial(function, **spec.options)
    if not inspect.isclass(function):
        return name, Metric(bound if spec.options else function, **own)
    try:
        return name, Metric(bound(), **own)
    except Exception as error:
        raise ValueError(
            f"cannot make the metric {spec.name} ({one_line(error)}): check its options, "
            "and that any weights it needs are at hand"
        ) from error


def _ready(metric: Metric, device: torch.device) -> Metric:
    function = metric.function
    is_lpips = type(function).__name__ == "LearnedPerceptualImagePatchSimilarity"
    if is_lpips and not metric.raw and not getattr(function, "normalize", True):
        raise ValueError(
            "this LPIPS expects images in [-1, 1], and would be given [0, 1]: "
            "make it with normalize=True"
        )
    if _accumulates(function):
        function = copy.deepcopy(function)
    if isinstance(function, nn.Module):
        function.to(device).eval()
    higher = metric.higher_is_better
    if higher is None:
        higher = getattr(function, "higher_is_better", None)
    return replace(metric, function=function, higher_is_better=higher)


def _accumulates(function: Any) -> bool:
    """As torchmetrics' classes do. A copy is used, so the user's own totals stay as they are."""
    return isinstance(function, nn.Module) and hasattr(function, "reset")
