"""The parts of the sparse prior, against independent solutions."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from torch_turboamp._tensors import gradient
from torch_turboamp.bench._scenes import drawn_scenes
from torch_turboamp.denoisers import InvariantTree
from torch_turboamp.denoisers.sparse import _edges, _levels

ONE = torch.ones(1, 1, 1, 1, dtype=torch.float64)


def test_flatten_converges_to_the_minimum_of_its_cost():
    noisy, last = 2 * torch.randn(2, 1, 1, 5, 6, dtype=torch.float64)
    weight = _edges._STRENGTH / (1 + gradient(last).norm(dim=2) / _edges._KNEE)

    def cost(values):
        x = torch.as_tensor(values).view_as(noisy).requires_grad_()
        lengths = (gradient(x).square().sum(2) + 1e-10).sqrt()
        value = (x - noisy).square().sum() / 2 + (weight * lengths).sum()
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    expected = optimize.minimize(cost, noisy.flatten().numpy(), jac=True, method="BFGS").x
    dual = 0 * gradient(noisy)
    for _ in range(500):
        image, dual = _edges.flatten(noisy, last, dual, ONE)
    np.testing.assert_allclose(image.flatten(), expected, atol=2e-3)


def test_levels_give_the_posterior_mean_under_the_histogram():
    image, variance = torch.rand(1, 1, 20, 20, dtype=torch.float64) ** 3, 0.01
    ranks = np.array(_levels._ranks(400))
    knots = np.sort(image.flatten().numpy())[ranks]
    grid = np.linspace(-1, 2, 300_001)
    widths = np.sqrt(_levels._WIDTH) * np.diff(knots)
    # Components that are narrower than the grid count at its nearest point.
    prior = sum(
        count * np.diff(stats.norm.cdf(np.append(grid, 2 + 1e-5) - 5e-6, mean, width + 1e-12))
        for count, mean, width in zip(
            np.diff(ranks) + 1, (knots[1:] + knots[:-1]) / 2, widths, strict=True
        )
    )
    found = _levels.draw_to_levels(image, variance * ONE).flatten()
    for pixel, ours in zip(image.flatten()[::40].tolist(), found[::40].tolist(), strict=True):
        posterior = prior * stats.norm.pdf(grid, pixel, variance**0.5)
        assert ours == pytest.approx(np.average(grid, weights=posterior), abs=1e-4)


def test_drawn_scenes_invite_a_trial_and_photographs_do_not(photos):
    rival, scenes = InvariantTree().rival(), torch.stack(list(drawn_scenes(64, 0).values()))
    code = (torch.rand(1, 1, 32, 32) < 0.5).repeat_interleave(2, 2).repeat_interleave(2, 3)
    assert rival.suits(torch.cat([scenes, 5 - 3 * scenes, code])).all()
    assert not rival.suits(torch.cat([photos((256, 256)), torch.ones(1, 1, 256, 256)])).any()
    assert InvariantTree(sparse=False).rival() is None
