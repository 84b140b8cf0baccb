"""Message passing for a large matrix of i.i.d. entries, with no factorisation.

The spectrum of such a matrix is known, and one product with it and one with its transpose then
carry the linear step on from where the last one left it. That is AMP, written in the terms of
VAMP: it has the same fixed points, and takes a few more steps to reach them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_turboamp.solvers._loop import State
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_DIFFERENCE,
    centred,
    inner,
    total,
    with_faint_channels_raised,
)
from torch_turboamp.solvers.noise import combine
from torch_turboamp.solvers.problem import Data, Prior, fit_flat
from torch_turboamp.solvers.schemes.vamp import MessagePassing, Messages

# A step leaves more to the later ones than VAMP's does, so its size counts this many times, over
# the share of the image that is unmeasured. More costs iterations, and gains little.
_PERSISTENCE = 2.0


@dataclass(frozen=True)
class Unfactorised(MessagePassing):
    """Its ``residual`` carries the Onsager term, and so measures the denoiser's next input."""

    def step(self, prior: Prior, state: State[Messages]) -> State[Messages]:
        """extrinsic = extrinsic + damping (message - extrinsic)
        lead      = share (noisy - extrinsic)
        residual  = y - offset - A (extrinsic + lead + level) + residual share / ratio

        The level takes out the response to a flat image, and with it the mean of 0/1 patterns.
        """
        system, data, v = self.system, state.data, state.variables
        noisy, message, learned = self._denoise(prior, state)
        extrinsic = v.extrinsic.lerp(message, self.damping)
        lead = centred(noisy - extrinsic) * system.per_plane(v.share)
        residual = system.residual(extrinsic + lead, data)
        residual = residual.addcmul(v.share, v.residual, value=1 / system.ratio)
        level, residual, offset = fit_flat(system, data.flat, residual, self.offset)
        before, after, size = (
            total(inner(z, z)).flatten() for z in (v.residual, residual, residual - v.residual)
        )
        moved = v._replace(extrinsic=extrinsic + level, residual=residual, offset=offset)
        move, growth = (
            size * (_PERSISTENCE / (1 - system.ratio)),
            after / (before + FLOOR * system.rows),
        )
        return self._judged(state, self._measure(data, moved, lead), learned, move, growth)

    def _linear_step(self, data: Data, v: Messages, ridge: Tensor) -> Messages:
        """The first, which has no lead."""
        v = v._replace(spread=torch.full_like(v.spread, self.system.ratio))
        return self._measure(data, v, v.share[:, :1])

    def _measure(self, data: Data, v: Messages, lead: Tensor) -> Messages:
        """With the share and the input variance of the last step:

        noisy - extrinsic = lead + A^T residual / ratio
        mean(residual^2)  = noise + (1 - share)^2 error + share^2 input_variance
        input_variance   <- mean(residual^2) / ratio
        mean((noisy - extrinsic)^2) = error + input_variance
        share            <- error / (error + input_variance)

        The second and the fourth are solved for the error and the noise.
        """
        system, noise = self.system, v.noise
        gap = lead + centred(self.linear.solve(data, v.residual, None, noise).correction)
        power = with_faint_channels_raised(v.residual.square().mean(3, keepdim=True)) + FLOOR
        variance, weight = power / system.ratio, (1 - v.share).square()
        fresh = power - v.share.square() * v.input_variance
        if self.learns_noise:
            estimate = fresh - weight * (system.energy(gap) / system.area - variance)
            noise = combine(estimate, math.log(system.area / 2) - 2 * (weight * variance).log())
        error = ((fresh - noise) / weight).maximum(LEAST_DIFFERENCE * power)
        share = (error / (error + variance)).clamp_max(system.ratio)
        correction = gap * system.per_plane(share)
        return v._replace(
            correction=correction, share=share, error=error, input_variance=variance, noise=noise
        )

    def _unseen(self, v: Messages) -> Tensor:
        return v.residual * (1 - self.system.ratio) ** -0.5
