"""The methods that a benchmark can run, all behind one call shape."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torch_turboamp import TurboAMP, baselines
from torch_turboamp.bench._contents import contents_digest
from torch_turboamp.bench._own import check_own, import_callable, own_solver
from torch_turboamp.bench._solvers import (
    BASELINES,
    PRESETS,
    Outcome,
    Solver,
    baseline_solver,
    preset_solver,
)
from torch_turboamp.bench._source import package_digest
from torch_turboamp.bench._spec import Spec
from torch_turboamp.operators import Operator

_TV_WEIGHTS = (0.001, 0.003, 0.01, 0.03, 0.1)


@dataclass(frozen=True)
class Method:
    label: str
    spec: Spec
    every: int = 1
    batch_size: int | None = None
    function: Callable[..., Any] | None = None  # The user's own.

    @property
    def name(self) -> str:
        return self.spec.name

    def factorises(self, op: Operator) -> bool:
        """VAMP first tests a large matrix, and may do without; its own set-up then tells."""
        tested = op.centred_row_energy(torch.float32) is not None
        names = ("min-norm", "tv") if tested else ("default", "best", "bm3d", "min-norm", "tv")
        return self.function is None and self.name in names

    def candidates(self, pixels: int) -> list[dict[str, Any]]:
        """The settings to try. If there are several, the true image picks one."""
        grids = {key: value for key, value in self.spec.options.items() if isinstance(value, tuple)}
        if self.function is None and self.name in ("cosamp", "model-cs"):
            if "sparsity" not in self.spec.options:  # The paper's 200 to 2000, at 128x128.
                scaled = (max(round(k * pixels / 128**2), 1) for k in range(200, 2001, 100))
                grids["sparsity"] = tuple(dict.fromkeys(scaled))
        elif self.function is None and self.name == "tv" and "weight" not in self.spec.options:
            grids["weight"] = _TV_WEIGHTS
        return [dict(zip(grids, row, strict=True)) for row in itertools.product(*grids.values())]

    def settings(self, candidate: dict[str, Any], ratio: float | None) -> Spec:
        return Spec(self.name, self.spec.options | candidate).at_ratio(ratio)

    def identity(self, spec: Spec) -> list[Any]:
        """What a result depends on, so that none is reused after its method has changed."""
        return [*spec.identity(), package_digest(), self._contents]

    @functools.cached_property
    def _contents(self) -> str | None:
        """Taken once, since a call may change what the method holds."""
        return None if self.function is None else contents_digest(self.function)

    def build(self, op: Operator, spec: Spec, device: torch.device) -> Solver:
        """Do all the one-off work, and return ``solver(y, true_noise_variance)``."""
        if self.function is not None:
            return own_solver(self.function, op, spec.options, device)
        if self.name == "min-norm":
            return lambda y, _: Outcome(op.pseudo_inverse(y), model=nn.Identity())
        build = preset_solver if self.name in PRESETS else baseline_solver
        return build(self.name, op, spec.options, device)


def parse_methods(methods: Sequence[str] | Mapping[str, str | Callable[..., Any]]) -> list[Method]:
    if isinstance(methods, Mapping):
        parsed = [_parse(method, label) for label, method in methods.items()]
    else:
        parsed = [_parse(method) for method in ([methods] if isinstance(methods, str) else methods)]
    labels = [method.label for method in parsed]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"expected methods that differ in name, options or label=, got {labels}")
    return parsed


def _parse(method: str | Callable[..., Any], label: str | None = None) -> Method:
    if not isinstance(method, str):
        if not callable(method):
            raise ValueError(f"a method is a name or something to call, not {method!r}")
        label = label or getattr(method, "__name__", type(method).__name__)
        return Method(label, Spec(label, {}), function=method)
    spec = Spec.parse(method)
    every, batch = spec.options.pop("every", 1), spec.options.pop("batch", None)
    for count in (every, 1 if batch is None else batch):
        if not isinstance(count, int) or count < 1:
            raise ValueError(f"{method!r}: every= and batch= take a whole number from 1 up")
    given = spec.options.pop("label", None)
    label = label or str(given or spec.label())
    if ":" in spec.name:
        function = import_callable(spec.name)
        check_own(function, spec.options)
        return Method(label, spec, every, batch, function)
    known = (*PRESETS, "min-norm", *BASELINES)
    if spec.name not in known:
        raise ValueError(
            f"unknown method {spec.name!r}: use {', '.join(known)}, or your own as module:callable"
        )
    _check_options(spec)
    if spec.name == "bm3d":  # It gains nothing from a batch, and this way a kill loses least.
        batch = batch or 1
    return Method(label, spec, every, batch)


def _check_options(spec: Spec) -> None:
    """Against the constructor's own signature, so that a slip is found before the run."""
    if spec.name == "min-norm":
        return spec.check_options(())
    preset = spec.name in PRESETS
    constructor = TurboAMP if preset else getattr(baselines, BASELINES[spec.name])
    parameters = dict(inspect.signature(constructor).parameters)
    for name in ("op", "operator", "preset"):
        parameters.pop(name, None)
    extra = ["noise"] if preset else ["refit"] * (spec.name == "ista-net+")
    spec.check_options([*parameters, *extra])
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in spec.options:
            raise ValueError(f"{spec.name} needs {name}=, as in {spec.name},{name}=...")
