"""A denoiser as one solve uses it: with the pixels' bounds, and without a smooth phase."""

from dataclasses import dataclass
from functools import lru_cache, partial

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import mix
from torch_turboamp.denoisers import Denoiser, Estimate, Noise, Posterior
from torch_turboamp.solvers._statistics import FLOOR, mean_square, phase_in
from torch_turboamp.solvers.problem.route import lasting
from torch_turboamp.solvers.problem.system import Data, System

Bounds = tuple[Tensor | None, Tensor | None]

# The phase is smoothed by Gaussians at this many points along each side, this many pixels apart
# at the least. Fewer suit a smooth phase better, and follow a rapid one less well.
_PHASE_POINTS, _LEAST_PHASE_SPACING = 48, 1.5
# A phase that turns too fast for them cancels. It is used once this share of the energy survives.
_COHERENCE = 0.25


@dataclass(frozen=True)
class Prior:
    """``denoiser`` with its ``plan``, for the images of ``system``.

    Attributes:
        bounds: the least and the greatest pixel value in the user's units, each None if open.
    """

    system: System
    denoiser: Denoiser
    plan: object
    bounds: Bounds | None

    def start(self, noisy: Tensor, noise: Noise) -> object:
        return self.denoiser.start(self.plan, *self._without_phase(noisy, noise)[:2])

    def restart(self, noisy: Tensor, noise: Noise, state: object) -> object:
        return self.denoiser.restart(self.plan, *self._without_phase(noisy, noise)[:2], state)

    def posterior(self, noisy: Tensor, noise: Noise, state: object) -> Posterior:
        return self.denoiser.posterior(self.plan, *self._without_phase(noisy, noise)[:2], state)

    def step(self, noisy: Tensor, noise: Noise, state: object) -> Estimate:
        """image = phase denoiser(noisy / phase), where the phase has unit magnitude."""
        noisy, noise, phase = self._without_phase(noisy, noise)
        estimate = self.denoiser.step(self.plan, noisy, noise, state)
        if phase is not None:
            estimate = estimate._replace(image=_turn(estimate.image, phase, 1))
        return estimate

    def invites(self, rival: Denoiser, image: Tensor) -> Tensor:
        """(B,), whether ``image`` is worth a trial of ``rival``; if complex, by its magnitude."""
        if self.system.complex_image:
            image = image.unflatten(1, (-1, 2)).norm(dim=2)
        if self.system.is_stack:  # as one tall image
            frames = image.unflatten(1, (-1, self.system.frames, self.system.sets))
            image = frames[:, :, :, 0].flatten(2, 3)
        return rival.suits(image.detach())

    def clip(self, image: Tensor, data: Data) -> Tensor:
        """The nearest image within the bounds."""
        if self.bounds is None:
            return image
        unit = torch.where(data.scale > 0, data.scale, 1)[..., None]
        bounds = (None if bound is None else bound / unit for bound in self.bounds)
        return mix(data.rotation.mT, mix(data.rotation, image).clamp(*bounds))

    def _without_phase(self, noisy: Tensor, noise: Noise) -> tuple[Tensor, Noise, Tensor | None]:
        noise = noise._replace(stack=self.system.stack(noisy.shape[1]))
        if not self.system.complex_image:
            return noisy, noise, None
        image = noisy if noise.estimate is None else noise.estimate
        phase = _smooth_phase(self.system.still(image) if self.system.is_stack else image)
        if noise.estimate is not None:
            noise = noise._replace(estimate=_turn(noise.estimate, phase, -1))
        return _turn(noisy, phase, -1), noise, phase


def _smooth_phase(image: Tensor) -> Tensor:
    """The cosine and sine of the phase of a blurred ``image``, laid out like it."""
    bells = _kept_bells if can_read(image) else _bells
    down, across = (bells(side, image.dtype, image.device) for side in image.shape[2:])
    blurred = down.mT @ (down @ image @ across.mT) @ across
    coherent = phase_in(mean_square(blurred) / (mean_square(image) + FLOOR), _COHERENCE)
    real, imaginary = (coherent * blurred).unflatten(1, (-1, 2)).unbind(2)
    real = real + (1 - coherent) + FLOOR**0.5
    size = (real.square() + imaginary.square() + FLOOR**2).rsqrt()
    return torch.stack([real * size, imaginary * size], 2).flatten(1, 2)


def _bells(side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Gaussians G (n, side), such that G^T G is a blur of about unit gain."""
    spacing = max(_LEAST_PHASE_SPACING, side / _PHASE_POINTS)
    pixels = torch.arange(side, dtype=dtype, device=device) / spacing
    centres = torch.arange(int(side / spacing) + 1, dtype=dtype, device=device)
    bells = (-0.5 * (pixels - centres[:, None]).square()).exp()
    bells = bells * (bells > FLOOR)  # no denormal numbers
    return bells * (2 * torch.pi * spacing) ** -0.5


@lru_cache(4)
def _kept_bells(side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return lasting(partial(_bells, side, dtype, device))


def _turn(x: Tensor, phase: Tensor, sign: int) -> Tensor:
    (a, b), (cosine, sine) = (t.unflatten(1, (-1, 2)).unbind(2) for t in (x, phase))
    real = torch.addcmul(a * cosine, b, sine, value=-sign)
    return torch.stack([real, torch.addcmul(b * cosine, a, sine, value=sign)], 2).flatten(1, 2)
