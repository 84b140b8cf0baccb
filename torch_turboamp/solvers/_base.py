"""The contract between solvers and the layer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_turboamp._checks import check_count
from torch_turboamp._tensors import diagonal, mix
from torch_turboamp.denoisers import Denoiser, Posterior
from torch_turboamp.operators import Operator
from torch_turboamp.operators._probing import watch
from torch_turboamp.solvers._loop import Run
from torch_turboamp.solvers.problem.prior import Bounds
from torch_turboamp.solvers.problem.system import FLOOR, TINY, Data, System

# Added to each channel's variance, in proportion, to keep equal channels clear of singularity.
_INDEPENDENT_SHARE = 1e-3


class Known(NamedTuple):
    """What the user has said of the measurements; see :class:`torch_turboamp.TurboAMP`."""

    noise: Tensor | None  # variances (B, G, 1) or (B, G, M)
    bounds: Bounds | None
    offset: bool | None


class Recovery(NamedTuple):
    """What an iteration ends with, in the solver's units."""

    image: Tensor  # (B, C, H, W)
    error: Tensor  # (B, C, C), the covariance of its error
    noise: Tensor  # (B, 1, 1, 1)
    offset: Tensor  # (B, G, K)
    iterations: Tensor  # (B,)
    status: Tensor  # (B,)
    outlier: Tensor  # (B,), the reading that is furthest off, or -1

    @staticmethod
    def of(state: Any, image: Tensor, error: Tensor, noise: Tensor) -> "Recovery":
        """With the offset, count and status of an iteration's last ``state``."""
        none = torch.full_like(state.status, -1)
        return Recovery(image, error, noise, state.offset, state.iterations, state.status, none)


class Solution(NamedTuple):
    """A batch's result in the user's units. All but the first two are None without details."""

    image: Tensor  # (B, G, *image_shape)
    status: Tensor  # (B,)
    iterations: Tensor | None = None  # (B,)
    noise_variance: Tensor | None = None  # (B, 1)
    offset: Tensor | None = None  # (B, G)
    outlier: Tensor | None = None  # (B,)
    variance: Tensor | None = None  # like the image
    support: tuple[Tensor, ...] | None = None
    parameters: dict[str, Tensor] | None = None


class Solver(nn.Module):
    """Base class of the built-in solvers."""

    # Whether the channels of an image are recovered together.
    joint_channels = True

    def __init__(self, max_iterations: int, tolerance: float) -> None:
        super().__init__()
        self.max_iterations = check_count("max_iterations", max_iterations)
        if not tolerance >= 0:
            raise ValueError(f"tolerance must not be negative; got {tolerance!r}")
        self.tolerance = tolerance

    def extra_repr(self) -> str:
        return f"max_iterations={self.max_iterations}, tolerance={self.tolerance}"

    def prepare(self, operator: Operator, like: Tensor) -> None:
        raise NotImplementedError

    def solve(
        self, y: Tensor, operator: Operator, denoiser: Denoiser, known: Known, run: Run
    ) -> Solution:
        """Recover y (B, G, M). This is for the layer, which has checked the arguments."""
        raise NotImplementedError


def report(system: System, data: Data, found: Recovery, posterior: Posterior | None) -> Solution:
    """A recovery in the user's channels and units; with a ``posterior``, in detail.

    The posterior gives the shape of the variance map, and the recovery's error its mean.
    """
    back = data.rotation * data.scale
    image = system.to_operator(mix(back, found.image))
    if posterior is None:
        watch(system.operator, system.maps, [image])
        return Solution(image, found.status)
    shape = mix(data.rotation.square(), posterior.variance)
    shape = shape / shape.mean((2, 3), keepdim=True).clamp_min(torch.finfo(shape.dtype).tiny)
    variance = shape * diagonal(back @ found.error @ back.mT)[..., None, None]
    if system.operator.complex_image:
        variance = variance.unflatten(1, (-1, 2)).sum(2)
    watch(system.operator, system.maps, [image, variance])

    def in_units(name: str, value: Tensor) -> Tensor:
        unit = data.scale.square().view(-1, *[1] * (value.ndim - 1))
        return value * unit if name.endswith("variance") else value

    return Solution(
        image,
        found.status,
        found.iterations,
        (found.noise[:, 0] * data.scale.square())[:, 0] * system.row_energy * system.parts,
        system.to_readings(back[:, :: system.planes, :: system.planes] @ found.offset)[..., 0],
        found.outlier,
        variance.reshape(image.shape),
        posterior.support,
        {name: in_units(name, value) for name, value in posterior.parameters.items()},
    )


def covariance(system: System, variance: Tensor, sample: Tensor) -> Tensor:
    """(B, C, C) for regional variances (B, G, R, 1), with channels correlated as in ``sample``."""
    if variance.shape[2] > 1:
        variance = (variance * system.portions).sum(2, keepdim=True)
    variance = system.per_plane(variance[:, :, 0])
    if sample.shape[1] == 1:
        return variance
    flat = sample.flatten(2)
    gram = flat @ flat.mT / flat.shape[2]
    gram = gram + torch.diag_embed(_INDEPENDENT_SHARE * diagonal(gram) + FLOOR)
    size = (variance + TINY).sqrt() * diagonal(gram).rsqrt()[..., None]
    return gram * size * size.mT
