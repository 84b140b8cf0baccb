"""Masks of any real weights."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

from torch_turboamp import TurboAMP, operators

SHAPE = (15, 16)
MAPS = 1 + 0.5 * torch.randn(2, *SHAPE, dtype=torch.complex64, generator=torch.Generator())
KINDS = {
    "mask": operators.Mask,
    "fourier": lambda mask, **options: operators.Fourier(mask, centered=True, **options),
    "real": lambda mask, **options: operators.Fourier(mask, real=True, **options),
    "coils": lambda mask, **options: operators.MultiCoil(MAPS, mask, **options),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_readings_are_the_whole_grid_times_the_weights(kind):
    x, weights, shift = torch.rand(SHAPE), torch.randn(SHAPE), np.fft.fftshift
    coils = np.fft.ifftshift((MAPS * x).numpy(), (1, 2))
    grid = {
        "mask": x.numpy(),
        "fourier": shift(np.fft.fft2(x, norm="ortho")),
        "real": np.fft.fft2(x, norm="ortho"),
        "coils": shift(np.fft.fft2(coils, norm="ortho"), (1, 2)),
    }[kind]
    y = KINDS[kind](weights, weighted=True)(x)
    np.testing.assert_allclose(y, (grid * weights.numpy()).ravel(), atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_zeros_and_ones_give_what_the_plain_mask_does(kind, photos):
    """Whatever the readings of weight zero hold."""
    mask = torch.rand(SHAPE) < 0.5
    plain, weighted = KINDS[kind](mask), KINDS[kind](mask, weighted=True)
    y = weighted(photos(SHAPE))
    y = y + 0.02 * torch.randn_like(y)
    kept = y.unflatten(-1, (-1, *SHAPE))[..., mask].flatten(2)
    layer = TurboAMP(iterations=12)
    torch.testing.assert_close(layer(y, weighted), layer(kept, plain), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_to_the_weights(kind, photos):
    x, weights = photos(SHAPE)[:1].double(), 0.1 + torch.rand(SHAPE, dtype=torch.float64)

    def recover(weights):
        op = KINDS[kind](weights, weighted=True)
        return TurboAMP(op, iterations=3, noise_variance=1e-3)(op(x))

    assert gradcheck(recover, weights.requires_grad_(), eps=1e-7, atol=1e-4, fast_mode=True)
    zeros = nn.Parameter(weights.float() * (torch.rand(SHAPE) < 0.5))
    recover(zeros).abs().square().sum().backward()
    assert zeros.grad.isfinite().all() and zeros.grad.any()


@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_that_gets_no_gradient_says_so(kind):
    soft = torch.rand(SHAPE, requires_grad=True)
    with pytest.warns(UserWarning, match="weighted=True"):
        KINDS[kind]((soft > 0.5) + (soft - soft.detach()))
    with pytest.raises(ValueError, match="weighted=True"):
        KINDS[kind](soft)
    with pytest.raises(ValueError, match="real weights"):
        KINDS[kind](soft + 1j, weighted=True)
