"""Plug-and-play Richardson-Lucy, for a microscope's z-stack of a volume with a lower bound.

Such a stack leaves a cone of frequencies unmeasured, which only that bound fills, and its readings
are photon counts. Multiplicative steps heed both. Their noise is even in the square root of the
volume, so the denoiser works on that.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import identity, mix
from torch_turboamp.denoisers import Noise
from torch_turboamp.solvers._loop import State
from torch_turboamp.solvers._statistics import FLOOR, LEAST_SHARE, TINY, robust_variance, total
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.problem import Bounds, Data, Prior
from torch_turboamp.solvers.schemes.scheme import Settings, Stage

# More steps make sparse volumes a little sharper.
_STEPS = 50
# The most momentum. More is faster, and overshoots.
_MOMENTUM = 0.9
# The denoiser's variance over that of one step's noise: smooth against sharp.
_STRENGTH = 0.002
# The background that is added to readings and predictions, over their mean. It bounds the weights.
_BACKGROUND = 0.02
# The error over the volume's detail: 0.03 to 0.2 on simulated shells, filaments and cells.
_ERROR = 0.08
# The steps in each round of a later stage.
_LATER_STEPS = 3


class Counts(NamedTuple):
    """In the user's channels, and above the lower bound."""

    y: Tensor  # (B, G, R, m), with the background
    background: Tensor  # (B, G, 1, 1)
    coverage: Tensor  # (B, C, H, W), the back-projection of ones
    least: Tensor  # (B, 1, 1, 1), the bound


class Amplitudes(NamedTuple):
    image: Tensor  # (B, C, H, W), in the solver's channels
    root: Tensor  # the square root of the volume above its bound
    noisy: Tensor  # the same after a multiplicative step
    gain: Tensor  # (B, G, 1, 1), the noise variance over the signal
    age: Tensor  # (B, 1, 1, 1)
    counts: Counts


@dataclass(frozen=True)
class RichardsonLucy(Settings):
    """For at most ``steps``, between ``bounds`` in the user's units."""

    bounds: Bounds
    steps: int

    def start(self, data: Data) -> Amplitudes:
        system, (least, _) = self.system, self._bounds(data)
        ones = (data.rows.freedom > 0).to(least.dtype).expand_as(data.y)
        coverage = system.adjoint(ones, data)
        coverage = coverage.maximum(LEAST_SHARE * coverage.mean((1, 2, 3), keepdim=True))
        y = mix(self._rotation(data), data.y) - system.forward(least.expand_as(coverage), data)
        background = _BACKGROUND * y.abs().mean((2, 3), keepdim=True) + FLOOR
        background = background - y.amin((2, 3), keepdim=True).clamp_max(0)
        volume = system.per_plane(y.abs().sum((2, 3), keepdim=True)) / (
            system.unknowns * coverage.mean((1, 2, 3), keepdim=True)
        )
        if data.start is not None:  # a multiplicative step never leaves zero
            volume = (mix(data.rotation, data.start) - least).maximum(LEAST_SHARE * volume)
        root = (volume + FLOOR).sqrt().expand_as(coverage).contiguous()
        counts = Counts(y + background, background, coverage, least)
        return self._multiplied(data, counts, root, root, torch.zeros_like(least))

    def denoiser_input(self, state: State[Amplitudes]) -> tuple[Tensor, Noise]:
        """variance = strength gain / (4 coverage), from the curvature of a step's surrogate."""
        v, system = state.variables, self.system
        coverage = v.counts.coverage.mean((1, 2, 3), keepdim=True)
        variance = system.per_plane(_STRENGTH * self.strength * v.gain / (4 * coverage) + FLOOR)
        covariance = torch.diag_embed(variance.flatten(1))
        basis = identity(covariance) * (state.data.scale + TINY).sqrt()
        return v.noisy, Noise(covariance, None, basis, False, v.root)

    def step(self, prior: Prior, state: State[Amplitudes]) -> State[Amplitudes]:
        """root  = denoiser(noisy),  ahead = root + momentum (root - the last root)
        noisy = ahead sqrt(A^T (y / (A ahead^2 + background)) / coverage)
        """
        data, v = state.data, state.variables
        estimate = prior.step(*self.denoiser_input(state), state.prior)
        root, (least, most) = estimate.image.clamp_min(FLOOR), self._bounds(data)
        root = root if most is None else root.minimum((most - least + FLOOR).sqrt())
        momentum = (v.age / (v.age + 3)).clamp_max(_MOMENTUM)
        ahead = root.lerp(v.root, -momentum).maximum(root / 2)
        new = self._multiplied(data, v.counts, root, ahead, v.age + 1)
        done = (new.age >= min(self.steps, _STEPS)) & bool(self.tolerance)
        return state.advanced(
            new, estimate.state, done.flatten(), total(new.noisy).isfinite().flatten()
        )

    def finish(self, state: State[Amplitudes]) -> Fit:
        system, v = self.system, state.variables
        data = state.data._replace(rows=state.data.rows._replace(held=None))
        misfit, detail = system.residual(v.image, data), system.detail(v.image)
        noise = (v.gain * v.counts.y).mean((1, 2, 3), keepdim=True) + FLOOR
        variances = noise / detail, detail, _ERROR * detail, noise, torch.ones_like(noise)
        images = v.image, mix(data.rotation.mT, v.noisy.square() - v.root.square())
        rows = misfit, misfit, misfit * noise.rsqrt()
        return Fit(self.linear, data, *images, *variances, 0 * v.gain[..., 0], *rows, state.status)

    def later(self, rounds: int) -> Stage[Amplitudes]:
        return Stage(
            replace(self, tolerance=0.0),
            rounds,
            _LATER_STEPS,
            lambda state: state.variables,
            lambda prior, before, after, run: (after.variables.image, 1.0),
        )

    def _multiplied(
        self, data: Data, counts: Counts, root: Tensor, ahead: Tensor, age: Tensor
    ) -> Amplitudes:
        """Noise shows between neighbouring readings, and an error in the kernel hardly does."""
        system = self.system
        predicted = system.forward(ahead.square(), data).clamp_min(0) + counts.background
        factor = system.adjoint(counts.y / predicted, data) / counts.coverage
        if data.noise is None:
            seen = data.rows.freedom[..., 1:] * data.rows.freedom[..., :-1]
            steps = ((counts.y - predicted) * predicted.rsqrt()).diff().abs() * seen
            gain = robust_variance(steps.sum((2, 3), keepdim=True) / (total(seen) + TINY)) / 2
        else:
            gain = data.noise / predicted.mean((2, 3), keepdim=True)
        image = mix(data.rotation.mT, root.square() + counts.least)
        return Amplitudes(image, root, ahead * factor.clamp_min(FLOOR).sqrt(), gain, age, counts)

    def _bounds(self, data: Data) -> tuple[Tensor, Tensor | None]:
        unit, (least, most) = torch.where(data.scale > 0, data.scale, 1)[..., None], self.bounds
        assert least is not None
        return least / unit, None if most is None else most / unit

    def _rotation(self, data: Data) -> Tensor:
        return data.rotation[:, :: self.system.planes, :: self.system.planes]
