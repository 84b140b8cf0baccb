"""Least squares with a penalty, solved for the image by preconditioned conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp.solvers.problem.system import TINY, Data, System, total

# The share of the steps that a tempered operator needs.
_PRECONDITIONED = 0.65
# The factor on the steps of an image that may take longer.
_LONGER = 4


class Effort(NamedTuple):
    """From ``least`` to ``most`` steps, until the gradient is ``by`` times a given scale."""

    least: int
    most: int
    by: float = 0.0
    enough: float = 0.01  # or this times the first
    longer: Tensor | None = None  # (B, 1, 1, 1), the images that may take several times as many


class Point(NamedTuple):
    """An image x, and its misfit y - A x."""

    image: Tensor
    misfit: Tensor


@dataclass(frozen=True)
class LeastSquares:
    """J(x) = (y - A x) . trust(y - A x) + x . penalty(x), whose Hessian ``filter`` undoes."""

    system: System
    data: Data
    trust: Callable[[Tensor], Tensor]
    penalty: Callable[[Tensor], Tensor]
    filter: Callable[[Tensor], Tensor]

    def cost(self, a: Point, b: Point) -> Tensor:
        """J as a bilinear form between measured channels, (B, those of a, those of b)."""
        pairs = (a.misfit, self.trust(b.misfit)), (a.image, self.penalty(b.image))
        shapes = [(*point.misfit.shape[:2], -1) for point in (a, b)]
        first, second = (u.reshape(shapes[0]) @ v.reshape(shapes[1]).mT for u, v in pairs)
        return first + second

    def along(self, point: Point, direction: Tensor, caution: Tensor) -> Point:
        """A move by ``direction``, which ``caution`` from 0 to 1 cuts short if it is stiff."""
        response, size = self.system.forward(direction, self.data), total(direction.square())
        length = _ratio(size, size + total(response * self.trust(response)) * caution.amax(1, True))
        return _moved(point, length, direction, response)

    def best_multiple(self, image: Tensor, y: Tensor) -> Point:
        """The multiple of ``image`` with the least J."""
        response = self.system.forward(image, self.data)
        weighted = self.trust(response)
        curvature = total(weighted * response) + total(self.penalty(image) * image)
        return _moved(Point(0 * image, y), _ratio(total(weighted * y), curvature), image, response)

    def descend(self, point: Point, effort: Effort, scale: Tensor | None = None) -> Point:
        """Conjugate gradients, until the gradient is small beside ``scale``, or beside the first.

        Each image stops on its own, so none depends on its batch.
        """
        system, data = self.system, self.data
        gradient = system.adjoint(self.trust(point.misfit), data) - self.penalty(point.image)
        direction = self.filter(gradient)
        energy = total(gradient * direction)
        target = effort.enough**2 * energy
        if scale is not None:
            target = target + effort.by**2 * total(scale * self.filter(scale))
        early = can_read(energy) and (energy.device.type == "cpu" or not system.fixed_length)
        active = energy > TINY
        most = round(effort.most * _PRECONDITIONED) if system.maps.temper else effort.most
        last = most if effort.longer is None else _LONGER * most
        for step in range(1, last + 1):
            response, stiffness = system.forward(direction, data), self.penalty(direction)
            weighted = self.trust(response)
            length = active * _ratio(
                energy, total(weighted * response) + total(stiffness * direction)
            )
            point = _moved(point, length, direction, response)
            if step == last:
                break
            if step == most and effort.longer is not None:
                active = active & effort.longer
            gradient = gradient - length * (system.adjoint(weighted, data) + stiffness)
            filtered, before = self.filter(gradient), energy
            energy = total(gradient * filtered)
            active = active & (energy > (TINY if step < effort.least else target + TINY))
            if early and not active.any():
                break
            direction = torch.addcmul(filtered, active * _ratio(energy, before), direction)
        return point


def _moved(point: Point, length: Tensor, direction: Tensor, response: Tensor) -> Point:
    image = torch.addcmul(point.image, length, direction)
    return Point(image, torch.addcmul(point.misfit, length, response, value=-1))


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > TINY, a, 0) / torch.where(b > TINY, b, 1)
