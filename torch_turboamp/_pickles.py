"""Keeps stored pickles loadable while private modules and attributes change.

A pickle names the module of each class, and the attributes of each object. The tables here lead
from the names in older ones to today's. Paths start below ``torch_turboamp``.
"""

from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# A module that is gone, each name that a pickle may ask of it, and where that is now. A module
# that still exists needs no entry, but must go on importing such names.
MOVED: dict[str, dict[str, str]] = {
    "denoisers._haar": {"FusedHaar": "wavelet.WaveletTransform"},
    "denoisers._invariant": {"InvariantTree": "denoisers.InvariantTree"},
    "denoisers._learning": {
        "TreeLearner": "denoisers.TreeLearner",
        "TreeParameters": "denoisers.TreeParameters",
    },
    "denoisers._nonlocal": {"NonLocal": "denoisers.NonLocal"},
    "denoisers._paper": {"WaveletTree": "denoisers.WaveletTree"},
    "denoisers._quadtree": {
        "QuadTree": "denoisers.QuadTree",
        "TreeBeliefs": "denoisers.TreeBeliefs",
    },
    "denoisers._scalar": {
        "BernoulliGaussian": "denoisers.BernoulliGaussian",
        "GaussianMixture": "denoisers.GaussianMixture",
        "ScalarPosterior": "denoisers.ScalarPosterior",
    },
    "io.acquisition": {
        "OperatorSpec": "catalogue.spec.OperatorSpec",
        "add_noise": "catalogue.noise.add_noise",
        "build_operator": "catalogue.spec.build_operator",
    },
    "operators._functions": {
        "FromFunctions": "operators.FromFunctions",
        "_NumpyMap": "operators._NumpyMap",
    },
}

# A class, and the attributes that it and its subclasses have renamed. Its ``__setstate__`` calls
# :func:`renamed`. An attribute that is new needs a default on the class instead.
RENAMED: dict[str, dict[str, str]] = {
    "Operator": {
        "_mixing": "white_aliasing",
        "_region": "region_shape",
        "_complex_measurements": "complex_measurements",
    },
}


def renamed(owner: type, state: dict[str, Any]) -> dict[str, Any]:
    """The stored attributes of an instance of ``owner``, under today's names."""
    names = RENAMED[owner.__name__]
    return {names.get(name, name): value for name, value in state.items()}


class MovedModules:
    """An import hook that stands in for the modules of ``MOVED``, and for no others."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and rest in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python."""

    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__.partition(".")[2]].items():
            setattr(module, name, resolve_name(f"{__package__}.{home}"))
