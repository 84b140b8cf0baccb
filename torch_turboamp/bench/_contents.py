"""What a method is made of: its networks, its code and its settings."""

import dis
import inspect
import os
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_turboamp.bench._records import digest
from torch_turboamp.bench._spec import file_digest

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    Path(__file__).parents[1],
)
_SETTINGS = (bool, int, float, complex, str, PurePath)
_FUNCTIONS = (FunctionType, MethodType, partial)


def count_parameters(method: Any, op: nn.Module) -> int | None:
    """Frozen ones too, but not the operator's, which all methods share. None if none is seen."""
    parts = list(_parts(method, {}))
    networks = [part for part in parts if isinstance(part, nn.Module) and part is not op]
    found = {part for part in parts if isinstance(part, nn.Parameter)}
    found.update(parameter for network in networks for parameter in network.parameters())
    if not networks and not found:
        return None
    return sum(parameter.numel() for parameter in found - set(op.parameters()))


def contents_digest(method: Any) -> str:
    """Changes with the method's code, weights and settings, in a notebook too."""
    found: list[Any] = []
    files = {_file(method)}
    for part in _parts(method, {}):
        if isinstance(part, nn.Module):
            found += [value for value in part.state_dict().values() if isinstance(value, Tensor)]
        elif isinstance(part, Tensor):
            found.append(part)
        elif isinstance(part, _SETTINGS):
            found += [part, file_digest(str(part))]
        elif inspect.isfunction(part) and not _is_installed(part):
            found += [_instructions(code) for code in _codes(part.__code__)]
        if not _is_installed(part):
            files.add(_file(part))
    found = [part for part in found if not is_lazy(part)]
    return digest(*found, sorted(filter(None, map(file_digest, files))))


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[Any]:
    """``thing``, and all that it leads to. Settings come each time that they are met."""
    if isinstance(thing, _SETTINGS):
        yield thing
    elif id(thing) not in seen:
        seen[id(thing)] = thing
        yield thing
        for part in _next_to(thing):
            yield from _parts(part, seen)


def _next_to(thing: Any) -> list[Any]:
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__self__, thing.__func__]
    if inspect.isfunction(thing):
        return _named_by(thing)
    if inspect.isclass(thing):
        own = [base for base in thing.__mro__ if not _is_installed(base)]
        return [v for base in own for v in vars(base).values() if inspect.isfunction(v)]
    if isinstance(thing, dict | tuple):
        return [item for item in _items(thing) if isinstance(item, (nn.Module, *_SETTINGS))]
    if inspect.ismodule(thing) or isinstance(thing, Tensor):
        return []
    # Of lists and plain objects only networks and functions count: the rest may be a log of calls.
    held = getattr(thing, "__dict__", {})
    items = [item for value in (thing, *held.values()) for item in _items(value)]
    parts: list[Any] = [type(thing)]
    parts += [item for item in items if isinstance(item, nn.Module | nn.Parameter)]
    parts += [value for value in held.values() if isinstance(value, _FUNCTIONS)]
    if isinstance(thing, nn.Module):
        public = (v for name, v in held.items() if name[0] != "_" and name != "training")
        parts += [value for value in public if isinstance(value, _SETTINGS)]
    return parts


def _items(thing: Any) -> Iterable[Any]:
    if isinstance(thing, dict):
        return thing.values()
    return thing if isinstance(thing, list | tuple) else [thing]


def _named_by(function: Any) -> list[Any]:
    """Its defaults and closure, and in the user's own code the globals that it names."""
    named = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not assigned yet.
            named.append(cell.cell_contents)
    if _is_installed(function):  # A decorator's wrapper, such as that of torch.no_grad.
        return [item for item in named if callable(item)]
    steps = (step for code in _codes(function.__code__) for step in dis.get_instructions(code))
    used = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    named += [function.__globals__[name] for name in used if name in function.__globals__]
    names = [name for code in _codes(function.__code__) for name in code.co_names]
    modules = [vars(item) for item in named if inspect.ismodule(item) and not _is_installed(item)]
    return [*named, *(module[name] for module in modules for name in names if name in module)]


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _instructions(code: CodeType) -> tuple[Any, ...]:
    constants = [
        sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
        for constant in code.co_consts
        if not isinstance(constant, CodeType)
    ]
    return code.co_code, code.co_names, constants


def _file(thing: Any) -> str | None:
    return getattr(inspect.getmodule(thing), "__file__", None)


def _is_installed(thing: Any) -> bool:
    file = thing.__code__.co_filename if inspect.isfunction(thing) else _file(thing)
    return file is not None and file.startswith(tuple(f"{p}{os.sep}" for p in _LIBRARIES))
