"""The rival to a prior for photographs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import gradient
from torch_turboamp.denoisers._base import Denoiser, Estimate, Noise
from torch_turboamp.denoisers.sparse._edges import flatten
from torch_turboamp.denoisers.sparse._levels import draw_to_levels

# The share of the noise's variance that is taken to be left when the levels are applied. More draws
# pixels in from further away, and turns smooth parts into terraces.
_LEFT = 0.3
# The share of total variation. More suits flat parts, and less suits smooth ones.
_FLAT = 0.45
# An image is tried if the typical bin of its histogram is this narrow; if its mean gradient squared
# is this share of its mean squared gradient; or if that, times its bimodality squared, is this
# high. All are at unit variance. Wider limits try more photographs in vain: up to one in ten.
_NARROW, _RARE, _ROUGH = 0.3, 0.04, 0.2
# A bin also counts as narrow below this multiple of that detail times the bimodality, since the
# first prior blurs the levels of an image with many edges.
_BLURRED = 2.5
# The histogram has so many bins of equal count, from about so many pixels.
_BINS, _SAMPLE = 16, 2000
# An image of less variance holds only rounding.
_FLAT_IMAGE = 1e-9


class State(NamedTuple):
    smooth: Any  # the state of the other denoiser
    image: Tensor  # the last output
    dual: Tensor  # of total variation, in units of the noise


class Sparse(Denoiser):
    """image = levels(mean of ``smooth``(noisy) and total variation(noisy)); for annealing only."""

    def __init__(self, smooth: Denoiser) -> None:
        super().__init__()
        self.smooth = smooth

    def suits(self, image: Tensor) -> Tensor:
        """Whether most pixels share a few values, edges are rare, or all is fine and two-toned.

        Bimodality is (1 + skewness^2) / kurtosis: a third for a Gaussian, and one for two values.
        """
        pixels = image[:, 0].flatten(1)
        pixels = pixels - pixels.mean(1, keepdim=True)
        scale = (pixels.square().mean(1, keepdim=True) + _FLAT_IMAGE).rsqrt()
        pixels, edges = pixels * scale, gradient(image[:, 0] * scale[..., None]).square().sum(1)
        squares, detail = pixels.square(), edges.mean((1, 2))
        bimodality = (1 + (squares * pixels).mean(1).square()) / squares.square().mean(1)
        sample = pixels[:, :: 1 + 2 * (pixels.shape[1] // (2 * _SAMPLE))].sort(1).values
        knots = sample[:, :: max(1, sample.shape[1] // _BINS)]
        width = _BINS * knots.diff(dim=1, prepend=knots[:, :1]).median(1).values
        narrow = width < (_BLURRED * detail * bimodality).clamp_min(_NARROW)
        rare = edges.sqrt().mean((1, 2)).square() < _RARE * detail
        return (detail > _FLAT_IMAGE) & (narrow | rare | (detail * bimodality**2 > _ROUGH))

    def plan(self, like: Tensor) -> Any:
        return self.smooth.plan(like)

    def start(self, plan: Any, noisy: Tensor, noise: Noise) -> State:
        return State(self.smooth.start(plan, noisy, noise), noisy, 0 * gradient(noisy))

    def restart(self, plan: Any, noisy: Tensor, noise: Noise, state: Any) -> State:
        """From the state that the other denoiser has left, and its estimate."""
        assert noise.estimate is not None
        return State(state, noise.estimate, 0 * gradient(noisy))

    def step(self, plan: Any, noisy: Tensor, noise: Noise, state: State) -> Estimate:
        smooth = self.smooth.step(plan, noisy, noise, state.smooth)
        unit = noise.variance.sqrt()[..., None, None]
        local = torch.ones_like(unit) if noise.profile is None else noise.profile
        flat, dual = flatten(noisy / unit, state.image / unit, state.dual, local.sqrt())
        image = unit * draw_to_levels((smooth.image / unit).lerp(flat, _FLAT), _LEFT * local)
        return Estimate(
            image, torch.zeros_like(noise.covariance), None, State(smooth.state, image, dual)
        )
