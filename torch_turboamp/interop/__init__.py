"""Adapters for other libraries. A deepinv physics needs none: pass it to the layer."""

from torch_turboamp.interop._spyrit import SpyritTurboAMP, _Patterns

__all__ = ["SpyritTurboAMP"]

# Stored pickles look for these here.
_PICKLED = (_Patterns,)
