"""Between the user's leading dimensions and the solvers' two: images, and their channels."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import concatenate, map_tensors
from torch_turboamp.operators import Operator
from torch_turboamp.solvers import Status
from torch_turboamp.solvers._base import Solution


class Fold:
    """For measurements like ``y``. With ``joint``, the last of several dimensions is channels.

    Attributes:
        shape: (B, G).
    """

    def __init__(self, y: Tensor, operator: Operator, joint: bool) -> None:
        self.lead, self.count, self.dtype = tuple(y.shape[:-1]), y.shape[-1], y.dtype
        self.joint, self.image_shape = joint and len(self.lead) > 1, operator.image_shape
        self.batch = self.lead[:-1] if self.joint else self.lead
        self.shape = math.prod(self.batch), self.lead[-1] if self.joint else 1
        self.complex_image = operator.complex_image
        # deepinv's MRI holds a complex image with its real and imaginary parts as channels.
        self.paired = getattr(operator, "paired_channels", False)

    def readings(self, x: Tensor | None) -> Any:
        return None if x is None else x.reshape(*self.shape, x.shape[-1])

    def images(self, x0: Tensor | None, like: Tensor) -> Tensor | None:
        """A start in the shape of the result, at the precision of the readings ``like``."""
        if x0 is None:
            return None
        shape = (*self.lead, *[2] * self.paired, *self.image_shape)
        real = self.paired or not self.complex_image
        if x0.shape != shape or (real and x0.is_complex()) or x0.device != like.device:
            raise ValueError(
                f"expected x0 like the result: {'real, ' * real}of shape {shape}, on "
                f"{like.device}; got {x0.dtype} of shape {tuple(x0.shape)}, on {x0.device}"
            )
        x0 = x0.to(like.dtype.to_real() if real else like.dtype.to_complex())
        x0 = torch.complex(*x0.unbind(1)) if self.paired else x0
        return x0.reshape(*self.shape, *self.image_shape)

    def image_back(self, image: Tensor) -> Tensor:
        image = image.reshape(*self.lead, *self.image_shape)
        image = torch.stack([image.real, image.imag], 1) if self.paired else image
        castable = self.dtype.is_floating_point and not image.is_complex()
        return image.to(self.dtype) if castable else image

    def back(self, solution: Solution) -> Solution:
        shape, planes = (*self.lead, *self.image_shape), math.prod(self.image_shape[:-2])

        def per_channel(x: Tensor) -> Tensor:
            column = x[:, None] if x.ndim == 1 else x
            return column[..., None].expand(*self.shape, planes).reshape(shape[:-2])

        def unfold(x: Tensor) -> Tensor:
            # The two parts of a complex image keep a dimension even where y has no channels.
            channels = x.shape[1:2] if self.joint or x.shape[1] > 1 else ()
            return x.reshape((*self.batch, *channels, *x.shape[2:]))

        def variance(x: Tensor) -> Tensor:
            return x.reshape(shape) / 2 if self.paired else x.reshape(shape)

        learned = solution.iterations, solution.noise_variance, solution.noise_gain
        fields: Any = (
            *map_tensors(per_channel, (solution.status, solution.offset, solution.outlier)),
            (solution.rejected > 0).expand(*self.shape, self.count).reshape(*self.lead, self.count),
            *map_tensors(per_channel, learned),
            map_tensors(variance, solution.variance),
        )
        fields = map_tensors(lambda x: torch.stack([x, x], 1), fields) if self.paired else fields
        details = map_tensors(unfold, (solution.support, solution.parameters))
        return Solution._make((self.image_back(solution.image), *fields, *details))


def joined(solutions: list[Solution]) -> Solution:
    """Images with operators of their own may differ in their number of readings."""
    most = max(x.rejected.shape[-1] for x in solutions)
    margins = [(0, most - x.rejected.shape[-1]) for x in solutions]
    pairs = zip(solutions, margins, strict=True)
    return concatenate([x._replace(rejected=F.pad(x.rejected, margin)) for x, margin in pairs])


def among(done: list[Tensor], total: int | None, images: Tensor) -> Tensor:
    """``images`` after those that are ``done``, and before zeros up to the ``total``."""
    if total is None:
        return images
    rest = total - sum(map(len, done)) - len(images)
    return torch.cat([*done, images, images.new_zeros(rest, *images.shape[1:])])


def unchecked(image: Tensor, y: Tensor) -> Solution:
    """For images of which nothing else is known."""
    count = torch.zeros(len(image), dtype=torch.int64, device=image.device)
    unknown = torch.full_like(image.real, math.nan)
    noise = unknown.new_full((len(image), 1), math.nan)
    zero, sound = torch.zeros_like(noise), noise.new_zeros(len(y), 1, y.shape[2])
    status = count + int(Status.UNCHECKED)
    return Solution(image, status, zero, count - 1, sound, count, noise, zero, unknown)
