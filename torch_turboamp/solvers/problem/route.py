"""What the probes have found out about an operator, and what they were asked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_turboamp.solvers.problem.preconditioner import Preconditioner

T = TypeVar("T")


class Request(NamedTuple):
    """With the operator itself, this is all that a route depends on.

    Attributes:
        test: what would make the route white: to suit AMP, to act as an i.i.d. matrix, to have
            white aliasing, or nothing.
        rotated: use the operator's ``orthogonal_maps``, and not its ``linear_maps``.
    """

    test: Literal["amp", "iid", "aliasing", "nothing"]
    rotated: bool = False

    @property
    def may_anneal(self) -> bool:
        return self.test in ("aliasing", "nothing")


@dataclass(frozen=True)
class Route:
    """Tables are (1, 1, R, m), and belong to the operator as it is, with no weights.

    Where each image has maps of its own, their first dimension counts the images.

    Attributes:
        row_energy: (1, 1, 1, 1), the mean of the diagonal of A A^T.
        gram: that diagonal if the rows are ``orthogonal``, and else its mean.
        freedom, probe, flat_readings, filled, held: see :class:`Rows`.
        flat_response: (1, planes, R, m).
        learned: whether gradients must reach an operator with orthogonal rows.
        white: whether the operator has passed the request's test.
        even: its singular values are more alike than AMP assumes; or under VAMP, so alike that the
            image shows the noise better.
        trust: for annealing, from 0 to 1, how far the singular values or spare rows show the noise.
        trusted: whether that may be above zero for any image.
        field: (1, 1, H, W), the field of view, unless that is the whole image.
        memory: what solves have derived from all this alone; None if it lasts for one solve.
    """

    request: Request
    row_energy: Tensor
    gram: Tensor
    freedom: Tensor
    probe: Tensor
    flat_response: Tensor
    flat_readings: Tensor
    filled: Tensor
    trust: Tensor
    orthogonal: bool
    learned: bool
    preconditioner: Preconditioner
    white: bool = False
    even: bool = False
    trusted: bool = True
    held: Tensor | None = None
    field: Tensor | None = None
    memory: dict[object, Any] | None = None

    def remembered(self, name: object, build: Callable[[], T]) -> T:
        if self.memory is None:
            return build()
        if name not in self.memory:
            self.memory[name] = lasting(build)
        return self.memory[name]  # type: ignore[no-any-return]


def lasting(build: Callable[[], T]) -> T:
    """What was made in inference mode could not be used for training later."""
    with torch.inference_mode(False), torch.no_grad():
        return build()
