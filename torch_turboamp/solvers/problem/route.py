"""What the probes have found out about an operator, and what they were asked."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from torch_turboamp.solvers.problem.preconditioner import Preconditioner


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
        field: (1, 1, H, W), the field of view, unless that is the whole image.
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
    held: Tensor | None = None
    field: Tensor | None = None
