"""A start that the user gives, and the images that a callback sees on the way."""

import pickle

import pytest
import torch
import zoo

from torch_turboamp import TurboAMP, operators
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.spec import build_operator

SHAPE = (64, 64)


def with_a_hole():
    mask = torch.ones(SHAPE)
    mask[20:44, 20:44] = 0
    return operators.Mask(mask)


def build(name):
    return with_a_hole() if name == "hole" else build_operator(name, SHAPE, 0.3)


@pytest.mark.parametrize("name", ["dct", "block", "fourier", "mask"])
def test_a_good_start_saves_iterations(name, photos):
    x, layer = photos(SHAPE), TurboAMP(build(name))
    y = layer.operator(x)
    cold = layer.solve(y)
    for x0, share in (cold.image, 2 / 3), (x + 0.01 * torch.randn_like(x), 3 / 4):
        warm = layer.solve(y, x0=x0)
        assert warm.iterations.sum() <= share * cold.iterations.sum()
        assert psnr(warm.image, x).mean() > psnr(cold.image, x).mean() - 0.3
        # A start that fits the readings has no less error for it.
        assert (warm.mse > cold.mse / 3).all()


@pytest.mark.parametrize("preset", ["default", "paper-gm"])
@pytest.mark.parametrize("name", ["dct", "fourier", "mask", "hole"])
def test_a_bad_start_does_no_harm(name, preset, photos):
    if preset != "default" and name != "dct":
        pytest.skip("AMP is for white aliasing")
    x, op = photos(SHAPE), build(name)
    layer, y = TurboAMP(op, preset), op(x)
    cold = psnr(layer(y), x)
    for x0 in op.pseudo_inverse(y), torch.zeros_like(x), torch.rand_like(x), 255 * x.flip(0):
        assert (psnr(layer(y, x0=x0), x) > cold - 0.5).all()


def test_a_start_gets_a_gradient_and_is_split_with_the_batch(photos):
    x = photos((16, 16)).double()
    op = operators.batched(operators.RandomDCT((16, 16), 100 + i, seed=i) for i in range(3))
    layer, x0 = TurboAMP(iterations=2), (x + 0.01 * torch.randn_like(x)).requires_grad_()
    assert torch.autograd.gradcheck(lambda z: layer(op(x), op, x0=z), x0, fast_mode=True)
    torch.testing.assert_close(layer(op(x), op, x0=x0)[2], layer(op[2](x[2]), op[2], x0=x0[2]))


def test_a_wrong_start_is_named(photos):
    x, layer = photos((32, 32)), TurboAMP(zoo.build("dct"))
    y = layer.operator(x)
    for x0, error, message in [
        (x[:2], ValueError, r"shape \(3, 1, 32, 32\)"),
        (x + 0j, ValueError, "real"),
        (x / 0, ValueError, "finite"),
        (x.numpy(), TypeError, "tensor"),
    ]:
        with pytest.raises(error, match=message):
            layer(y, x0=x0)


@pytest.mark.parametrize("name", ["dct", "fourier", "apart", "spike"])
def test_the_callback_sees_the_whole_batch_in_its_units(name, photos):
    x, seen = 200 * photos((32, 32))[:, 0], []
    members = (operators.RandomDCT((32, 32), 400, seed=i) for i in range(3))
    op = operators.batched(members) if name == "apart" else zoo.build(name.replace("spike", "dct"))
    y = op(x)
    if name == "spike":
        y[1, 50] = 20 * y.abs().max()
    result = TurboAMP(op).solve(y, callback=seen.append)
    assert {progress.image.shape for progress in seen} == {x.shape}
    first, last = ((seen[i].image - result.image).norm() / x.norm() for i in (0, -1))
    assert last < 0.01 < first
    iteration, most = copy = pickle.loads(pickle.dumps(seen[0]))
    assert (iteration, most) == (1, 60) and copy.image.equal(seen[0].image)
