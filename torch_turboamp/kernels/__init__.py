"""Compiled CPU versions of the priors' inner passes. The tensor code defines what they compute."""

from torch_turboamp.kernels._library import status

__all__ = ["status"]
