"""What a solver sees of an operator: plain functions with their tables already resolved."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from torch import Tensor

from torch_turboamp._tensors import Function


@dataclass(frozen=True)
class LinearMaps:
    """An operator A at one dtype, on images (..., *image_shape) and measurements (..., M).

    Attributes:
        forward, adjoint: A and its adjoint, with no checks and no host synchronisation.
        gram: the diagonal of A A^T if the rows are orthogonal: a scalar, or (M,).
        rotate, rotate_back: the orthogonal map that takes the user's measurements to these rows,
            if any, and its adjoint. A form of A A^T that is diagonal in the Fourier domain, or in
            any other basis, is declared in this way.
        freedom: real degrees of freedom of each measurement, where the dtype does not tell.
        learned: whether gradients must reach the operator, whose rows are then orthogonal at
            this point only.
        temper: where ``gram`` is unknown, a left preconditioner: a symmetric map of the
            measurements that shrinks the few patterns that A measures far more strongly than the
            rest. A solver may apply it to both sides of y = A x, which costs next to no
            information and saves many steps.
        tables, bind: where each image has a map of its own, the maps take (B, G, ...), and these
            are the tensors (B, 1, ...) that they read. ``bind`` gives the maps for other tables,
            such as those of a part of the batch, and computes nothing.
    """

    forward: Function
    adjoint: Function
    gram: Tensor | None = None
    rotate: Function | None = None
    rotate_back: Function | None = None
    freedom: Tensor | None = None
    learned: bool = False
    temper: Function | None = None
    tables: tuple[Tensor | None, ...] = ()
    bind: Callable[..., "LinearMaps"] | None = None


def random_state(seed: int) -> np.random.RandomState:
    """NumPy's frozen generator, whose stream is the same in every release and on every device."""
    if not isinstance(seed, Integral) or not 0 <= seed < 2**32:
        raise ValueError(f"seed must be an integer from 0 to 2**32 - 1; got {seed!r}")
    return np.random.RandomState(seed)


def scatter(values: Tensor, indices: Tensor, size: int) -> Tensor:
    """The adjoint of ``x[..., indices]`` for distinct indices."""
    index = indices.expand(values.shape)
    return values.new_zeros(*values.shape[:-1], size).scatter_(-1, index, values)


def first_true(flags: Tensor, count: int) -> Tensor:
    """The places (..., count) of the true ``flags``, then of others. It needs no host read."""
    return (~flags).byte().argsort(stable=True)[..., :count]


def gather(values: Tensor, indices: Tensor) -> Tensor:
    """``values[..., indices]``."""
    return values.gather(-1, indices.expand(*values.shape[:-1], -1))
