"""Bernoulli-Gaussian AMP: the paper's Turbo-BG without its tree."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import pad_mirrored
from torch_turboamp.baselines._base import LayerBaseline
from torch_turboamp.baselines._dictionary import canvas_of
from torch_turboamp.denoisers import BernoulliGaussian
from torch_turboamp.denoisers._base import Denoiser, Estimate, Noise
from torch_turboamp.solvers import AMP
from torch_turboamp.wavelet import WaveletTransform

_ACTIVITY = 0.1  # the mean of its Beta prior, which weighs as much as all the coefficients
_VAGUE = 1e-10  # the shape and the rate of the precision's Gamma prior


class BGAMP(LayerBaseline):
    """AMP with one learned activity and one learned variance for all wavelet coefficients.

    Args:
        op: the operator. As for the paper's presets, it should be an i.i.d. matrix.
        iterations: the most that an image gets.
        levels, wavelet: the sparsifying transform.
    """

    def __init__(
        self, op: Any, *, iterations: int = 100, levels: int = 4, wavelet: str = "haar"
    ) -> None:
        prior = _IndependentPrior(WaveletTransform(levels, wavelet))
        super().__init__(op, AMP(max_iterations=iterations), prior)


class _Parameters(NamedTuple):
    activity: Tensor  # (B, C, 1)
    variance: Tensor


class _IndependentPrior(Denoiser):
    def __init__(self, transform: WaveletTransform) -> None:
        super().__init__()
        self.transform, self.scalar = transform, BernoulliGaussian()

    def start(self, plan: Any, noisy: Tensor, noise: Noise) -> _Parameters:
        variance = noise.variance[..., None] / _ACTIVITY
        return _Parameters(torch.full_like(variance, _ACTIVITY), variance)

    def step(self, plan: Any, noisy: Tensor, noise: Noise, state: _Parameters) -> Estimate:
        height, width = canvas_of(noisy.shape[2:], self.transform)
        coefficients = self.transform(pad_mirrored(noisy, 0, 0, height, width)).flatten()
        error, odds = noise.variance[..., None], state.activity.logit()
        mean, variance, _, active = self.scalar(coefficients, error, odds, state.variance)
        count = active.sum(-1, keepdim=True)
        energy = (mean.square() + variance).sum(-1, keepdim=True)
        learned = _Parameters(
            (_ACTIVITY + count / (height * width)) / 2, (_VAGUE + energy / 2) / (_VAGUE + count / 2)
        )
        image = self.transform.inverse(self.transform.unflatten(mean, (height, width)))
        divergence = torch.diag_embed(variance.mean(-1) / noise.variance)
        return Estimate(image[..., : noisy.shape[2], : noisy.shape[3]], divergence, None, learned)
