"""The paper's approximate message passing.

The rows have unit norm here, where the paper's columns do: hence each ``ratio``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import diagonal
from torch_turboamp.denoisers import Noise
from torch_turboamp.solvers._loop import State
from torch_turboamp.solvers._statistics import FLOOR, MOST_NOISE, ROUNDING, mean_square
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.problem import Data, Prior, fit_flat, less
from torch_turboamp.solvers.schemes.scheme import RUNAWAY, SHORTEST_STEP, SLOWING, Settings
from torch_turboamp.solvers.schemes.warm import first_message

# The hyperpriors expect pixels in [0, 1], whose root mean square is about this.
BRIGHTNESS = 0.5
# A few coefficients can flip back and forth for ever while the error stands still. An image stops
# after this many steps of that.
_PATIENCE = 12
# The rate of the paper's Gamma prior on the noise precision, whose shape is 1.
_NOISE_RATE = 1e-6


class Iterates(NamedTuple):
    """With the paper's symbols. Statistics are (B, 1, 1, 1)."""

    image: Tensor  # mu
    damped: Tensor  # mu, damped
    noisy: Tensor  # xi, the denoiser's next input
    residual: Tensor  # z, with its Onsager term; damped
    memory: Tensor  # z as the back-projection has weighed it, which that term repeats
    offset: Tensor  # (B, 1, K)
    power: Tensor  # the mean square of z, weighed likewise
    variance: Tensor  # c
    error: Tensor  # the mean of v
    noise: Tensor  # sigma^2, weighed likewise
    damping: Tensor  # the weight of a new iterate
    lowest: Tensor  # the least power so far
    idle: Tensor  # iterations since that fell


@dataclass(frozen=True)
class OnsagerAMP(Settings):
    """With ``predicts``, c comes from the posterior variances. ``damps`` shortens the steps.

    Under ``orthonormal`` rows the Onsager term is too large. The residual can then fall below the
    error, and the image be overfitted; so c is kept above the posterior variances.
    """

    predicts: bool
    damps: bool
    orthonormal: bool

    def start(self, data: Data) -> Iterates:
        image, residual, offset = first_message(self.system, data, self.offset)
        power = mean_square(residual)
        zero, one = torch.zeros_like(power), torch.ones_like(power)
        images = image, image, image, residual, residual, offset
        first = self._back_project(
            data, Iterates(*images, power, power, power, zero, one, zero, zero)
        )
        variance = first.power / self.system.ratio + FLOOR
        return first._replace(variance=variance, lowest=first.power)

    def denoiser_input(self, state: State[Iterates]) -> tuple[Tensor, Noise]:
        v = state.variables
        variance = self.system.per_plane(v.variance * self.strength).flatten(1)
        return v.noisy, Noise(torch.diag_embed(variance), None, state.data.basis)

    def step(self, prior: Prior, state: State[Iterates]) -> State[Iterates]:
        """image    = denoiser(noisy, variance),  error = mean(divergence) variance
        residual = y - offset - A image + residual mean(divergence) / ratio
        noisy    = image + A^T residual / ratio
        variance = mean(residual^2) / ratio

        The residual and the image move towards these values by the damping.
        """
        system, data, v, ratio = self.system, state.data, state.variables, self.system.ratio
        estimate = prior.step(*self.denoiser_input(state), state.prior)
        image = prior.clip(estimate.image, data)
        slope = diagonal(estimate.divergence).mean(1).view_as(v.power)
        residual = system.residual(image, data).addcmul(slope, v.memory, value=1 / ratio)
        offset = fit_flat(system, data.flat, residual, self.offset).offset
        residual, damping = less(residual, offset, data.flat.ones), v.damping
        if self.damps:
            grew = mean_square(residual) > mean_square(v.residual)
            damping = torch.where(grew, (SLOWING * damping).clamp_min(SHORTEST_STEP), damping)
        new = v._replace(
            image=image,
            damped=v.damped.lerp(image, damping),
            residual=v.residual.lerp(residual, damping),
            offset=offset,
            error=slope * v.variance,
            damping=damping,
        )
        new = self._back_project(data, new)
        power, error, noise, half = new.power, new.error, new.noise, system.rows / 2
        if self.learns_noise:
            noise = (_NOISE_RATE * ratio + half * (power - error).clamp_min(0)) / (1 + half)
        measured = power.maximum(error) if self.orthonormal else power
        variance = (noise + error if self.predicts else measured) / ratio + FLOOR

        # An image has settled when its move is small beside the residual.
        small = mean_square(image - v.image) < self.tolerance * (power + ROUNDING)
        idle = torch.where(power < (1 - self.tolerance) * v.lowest, 0, v.idle + 1)
        settled = small.flatten() & (state.iterations > 1)
        settled = settled | (idle >= _PATIENCE).flatten() if self.tolerance else settled
        kept = (power < RUNAWAY * (v.lowest + ROUNDING)).flatten()
        new = new._replace(
            noise=noise, variance=variance, lowest=v.lowest.minimum(power), idle=idle
        )
        return state.advanced(new, estimate.state, settled, kept)

    def finish(self, state: State[Iterates]) -> Fit:
        v, ratio = state.variables, self.system.ratio
        # The residual is a better measure of the error than a prior that fits only roughly.
        error = (v.variance * ratio - (0 if self.learns_noise else v.noise)).maximum(v.error)
        noise = v.noise if state.data.noise is None else state.data.noise
        variances = (noise / (error + FLOOR)).clamp_max(MOST_NOISE), error, error, noise, 0 * noise
        # With its Onsager term z samples the error fairly, but of what is left unmeasured only.
        rows = (v.residual * (1 - ratio) ** -0.5 if ratio < 1 else v.residual,) * 3
        images = v.image, v.noisy - v.damped
        return Fit(self.linear, state.data, *images, *variances, v.offset, *rows, state.status)

    def _back_project(self, data: Data, v: Iterates) -> Iterates:
        """Where the noise is uneven, row i has the weight 1 / (error + noise[i]), as in GAMP."""
        gram, weights, memory = data.rows.gram, None, v.residual
        power, noise = mean_square(v.residual), v.noise if data.noise is None else data.noise
        if data.rows.weights.shape[3] > 1 or (gram.shape[3] > 1 and data.noise is not None):
            weights = 1 / (gram + noise / (v.error + FLOOR) + FLOOR)
            weights = weights / (gram * weights).mean(3, keepdim=True)
            memory, gains = gram * weights * v.residual, gram * weights.square()
            power, noise = (gains * v.residual.square()).mean(3, True), gains.mean(3, True) * noise
        noisy = v.damped + self.linear.solve(data, v.residual, weights, noise).correction
        return v._replace(noisy=noisy, memory=memory, power=power, noise=noise)
