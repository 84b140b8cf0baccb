"""Message passing for a large matrix of i.i.d. entries, with no factorisation.

The spectrum of such a matrix is known, and one product with it and one with its transpose then
carry the linear step on from where the last one left it. That is AMP, written in the terms of
VAMP: it has the same fixed points, and takes a few more steps to reach them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_turboamp.solvers.noise import estimators as _noise
from torch_turboamp.solvers.problem.flat import fit_flat
from torch_turboamp.solvers.problem.system import FLOOR, inner, total
from torch_turboamp.solvers.schemes.vamp import LEAST_ERROR, MessagePassing, Messages, Move

# A step leaves more to the later ones than VAMP's does, so its size counts this many times, over
# the share of the image that is unmeasured. More costs iterations, and gains little.
_PERSISTENCE = 2.0


@dataclass(frozen=True)
class Unfactorised(MessagePassing):
    """Its ``residual`` carries the Onsager term, and so measures the denoiser's next input."""

    def step(self, state: Messages) -> Messages:
        """extrinsic    = extrinsic + damping (message - extrinsic)
        blend    = extrinsic + share (noisy - extrinsic)
        residual = y - offset - A (blend + level) + residual share / ratio

        The level takes out the response to a flat image, and with it the mean of 0/1 patterns.
        """
        system, data, share = self.system, state.data, state.share
        noisy, message, learned = self._denoise(state)
        extrinsic = state.extrinsic.lerp(message, self.damping)
        lead = _centred(noisy - extrinsic) * system.per_plane(share)
        residual = system.residual(extrinsic + lead, data)
        residual = residual.addcmul(share, state.residual, value=1 / self.system.ratio)
        level, residual, offset = fit_flat(system, data, residual, self.offset)
        before, after, size = (
            total(inner(z, z)).flatten()
            for z in (state.residual, residual, residual - state.residual)
        )
        growth = after / (before + FLOOR * system.rows)
        moved = state._replace(
            extrinsic=extrinsic + level, residual=residual, offset=offset, prior=learned
        )
        move = Move(size * (_PERSISTENCE / (1 - self.system.ratio)), growth)
        return self._with_status(state, self._measure(moved, lead), move)

    def _first_step(self, state: Messages) -> Messages:
        spread, share = (
            torch.full_like(state.spread, self.system.ratio),
            torch.zeros_like(state.share),
        )
        return self._measure(state._replace(spread=spread, share=share), share[:, :1])

    def _measure(self, state: Messages, lead: Tensor) -> Messages:
        """With ``lead`` = blend - extrinsic, and the share and input variance of the last step:

        noisy - extrinsic     = lead + A^T residual / ratio
        mean(residual^2)  = noise + (1 - share)^2 error + share^2 input_variance
        input_variance   <- mean(residual^2) / ratio
        mean((noisy - extrinsic)^2) = error + input_variance
        share            <- error / (error + input_variance)

        The second and the fourth are solved for the error and the noise.
        """
        system, ratio = self.system, self.system.ratio
        gap = lead.add(_centred(system.adjoint(state.residual, state.data)), alpha=1 / ratio)
        power = state.residual.square().mean(3, keepdim=True) + FLOOR
        variance, weight = power / ratio, (1 - state.share).square()
        fresh = power.addcmul(state.share.square(), state.input_variance, value=-1)
        noise = state.noise
        if state.data.noise is None and not self.refining:
            seen = fresh.addcmul(weight, variance - system.energy(gap) / system.area)
            log_precision = math.log(system.area / 2) - 2 * (weight * variance).log()
            noise = _noise.combine(_noise.Evidence(seen.flatten(1), log_precision.flatten(1)))
        error = ((fresh - noise) / weight).maximum(LEAST_ERROR * power)
        share = (error / (error + variance)).clamp_max(ratio)
        return state._replace(
            correction=gap * system.per_plane(share),
            share=share,
            error=error,
            input_variance=variance,
            noise=noise,
        )

    def _fair_residual(self, state: Messages) -> Tensor:
        return state.residual * (1 - self.system.ratio) ** -0.5


def _centred(x: Tensor) -> Tensor:
    return x - x.mean((2, 3), keepdim=True)
