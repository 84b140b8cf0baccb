"""Finding and calling a user's own method."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_turboamp.bench._solvers import Outcome, Solver, noise_is_given
from torch_turboamp.operators import Operator

_NOISE_NAMES = ("noise_variance", "sigma")


def import_callable(name: str) -> Callable[..., Any]:
    """``module:callable``, installed or in the current folder."""
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        function = getattr(importlib.import_module(module), attribute, None)
    except ImportError as error:
        raise ValueError(
            f"cannot import {name!r} ({error}): give a module's name, without .py, "
            "that is installed or in the current folder"
        ) from error
    if not callable(function):
        raise ValueError(f"the module {module!r} has no callable named {attribute!r}")
    return function


def check_own(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Refuses a ``noise=given`` that has nowhere to go, where that shows before the run."""
    options, asked = _without_noise(function, options)
    if not _is_factory(function, options):
        _noise_arguments(function, 2, options, asked)


def own_solver(
    function: Callable[..., Any], op: Operator, options: dict[str, Any], device: torch.device
) -> Solver:
    """A class, or a function of one argument, is ``f(op)(y)``. Anything else is ``f(y, op)``."""
    options, asked = _without_noise(function, options)
    method, arguments = function, [op]
    if _is_factory(function, options):
        method, arguments, options = function(op, **options), [], {}
    if isinstance(method, nn.Module):
        method.to(device).eval()
    if not arguments and hasattr(method, "prepare"):
        method.prepare()
    names = _noise_arguments(method, 1 + len(arguments), options, asked)

    def solver(y: Tensor, variance: Tensor) -> Outcome:
        noise = {name: variance.sqrt() if name == "sigma" else variance for name in names}
        image = method(y, *arguments, **options, **noise)
        return Outcome(image, model=method, noise_given=bool(names))

    return solver


def _without_noise(function: Any, options: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """The function's own options, and whether ``noise=given`` was among the rest."""
    options = dict(options)
    ours = "noise" not in _signature(function) and options.get("noise") in ("given", "learned")
    return options, ours and noise_is_given(options)


def _noise_arguments(method: Any, filled: int, options: dict[str, Any], asked: bool) -> list[str]:
    """One with a default is filled only if ``asked``, so that a blind method stays blind."""
    names = [
        name
        for name, parameter in list(_signature(method).items())[filled:]
        if name in _NOISE_NAMES and name not in options
        if asked or parameter.default is parameter.empty
    ]
    if asked and not names:
        raise ValueError(
            "noise=given needs an argument named noise_variance or sigma, "
            "in the function or in the module's forward"
        )
    return names


def _is_factory(function: Callable[..., Any], options: dict[str, Any]) -> bool:
    if isinstance(function, nn.Module) or inspect.isclass(function):
        return inspect.isclass(function)
    required = [
        name
        for name, p in _signature(function).items()
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and p.default is p.empty
    ]
    return len(set(required) - set(options)) == 1


def _signature(method: Any) -> Mapping[str, inspect.Parameter]:
    method = getattr(method, "_orig_mod", method)  # What torch.compile has wrapped.
    try:
        return inspect.signature(
            method.forward if isinstance(method, nn.Module) else method
        ).parameters
    except ValueError:  # Compiled code has none.
        return {}
