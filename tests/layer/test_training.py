"""Long runs, truncated backward passes, and training itself."""

import pytest
import torch
import torch.nn.functional as F
import zoo
from torch import nn

from torch_turboamp import TurboAMP, operators
from torch_turboamp.catalogue.spec import build_operator

LONG = {
    "block": lambda: operators.Block(torch.randn(16, 64) / 8, (32, 32), 8),
    "coils": lambda: build_operator("multicoil", (32, 32), 0.3),
    "snapshot": lambda: operators.Snapshot(torch.rand(8, 32, 32) < 0.5),
}


def moving(x, op):
    planes = op.image_shape[:-2]
    return torch.stack([x.roll(t // 2, -1) for t in range(planes[0])], 2) if planes else x


def gradient(layer, x):
    y = layer.operator(x).requires_grad_()
    image = layer(y)
    (image - x).abs().square().flatten(1).mean(1).log().sum().backward()
    return y.grad.flatten(1), image.detach()


@pytest.mark.parametrize("name", LONG)
def test_the_gradient_does_not_grow_with_the_iterations(name, photos):
    op = LONG[name]()
    x = moving(photos((32, 32)), op)
    short, long = (gradient(TurboAMP(op, iterations=n), x)[0].norm(dim=1) for n in (10, 60))
    assert (long < 5 * short).all()


def test_a_long_run_comes_to_rest_and_its_gradient_is_true(photos):
    op, x = LONG["block"](), photos((32, 32)).double()
    layer, weights = TurboAMP(op, iterations=60), torch.randn_like(x)
    before = TurboAMP(op, iterations=59)(op(x))
    assert (layer(op(x)) - before).norm() < 1e-3 * (before - x).norm()
    autograd, difference = slopes(lambda y: (layer(y) * weights).sum(), op(x), 1e-8)
    assert autograd == pytest.approx(difference, rel=0.01)


def slopes(function, y, step):
    """The derivative along the gradient: by autograd, and by a difference of this relative size."""
    (slope,) = torch.autograd.grad(function(y.requires_grad_()), y)
    with torch.no_grad():
        move = slope * (step * y.norm() / slope.norm())
        return slope.norm().item(), (
            (function(y + move) - function(y - move)) / 2 / move.norm()
        ).item()


@pytest.mark.parametrize("tint", [(1.0, 1.0, 1.0), (1.0, 0.7, 0.0)])
@pytest.mark.parametrize("name", ["dct", "block", "mask"])
def test_an_image_of_one_hue_has_its_true_gradient(name, tint, photos):
    x = photos((32, 32))[2:].double() * torch.tensor(tint).view(3, 1, 1)
    layer, weights = TurboAMP(zoo.build(name), iterations=10), torch.randn_like(x)
    autograd, difference = slopes(lambda y: (layer(y) * weights).sum(), layer.operator(x), 1e-5)
    assert autograd == pytest.approx(difference, rel=0.1)


def test_an_image_that_is_recovered_exactly_has_its_true_gradient():
    x = torch.full((1, 1, 32, 32), 0.2, dtype=torch.float64)
    x[..., 8:24, 16:] = 0.9
    layer, weights = TurboAMP(zoo.build("dct"), iterations=40), torch.randn_like(x)
    assert (layer(layer.operator(x)) - x).abs().max() < 1e-4
    autograd, difference = slopes(lambda y: (layer(y) * weights).sum(), layer.operator(x), 1e-9)
    assert autograd == pytest.approx(difference, rel=0.02)


@pytest.mark.parametrize("iterations", [None, 12])
@pytest.mark.parametrize(
    ("preset", "name"), [("default", "dct"), ("default", "mask"), ("best", "dct")]
)
def test_backward_steps_leave_the_image_alone(preset, name, iterations, photos):
    op, x = zoo.build(name), photos((32, 32)).double()
    (whole, image), (all_steps, _), (last, same) = (
        gradient(TurboAMP(op, preset, iterations=iterations, backward_steps=k), x)
        for k in (None, 45, 4)
    )
    torch.testing.assert_close(same, image)
    torch.testing.assert_close(all_steps, whole)
    assert not torch.allclose(last, whole, rtol=0.01)
    assert (F.cosine_similarity(last, whole) > 0.3).all()


@pytest.mark.parametrize("iterations", [None, 40])
def test_backward_steps_are_each_images_last(iterations, photos):
    """Short as the steps of a settled image are, the gradient is that of whole ones."""
    steps, op = [], zoo.build("block")

    def denoiser(x, sigma):
        steps.append(x.requires_grad)
        return (x + F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)) / 2

    x = photos((32, 32)).double()
    layer = TurboAMP(op, denoiser=denoiser, iterations=iterations, backward_steps=2)
    together = gradient(layer, x)[0]
    assert sum(steps) == 2 * 10  # five levels of noise, and a probe of each
    torch.testing.assert_close(together[1:2], gradient(layer, x[1:2])[0])
    short = gradient(TurboAMP(op, denoiser=denoiser, iterations=2), x)[0]
    assert (together.norm(dim=1) > 0.2 * short.norm(dim=1)).all()


@pytest.mark.parametrize("name", ["dct", "functions"])
def test_what_backward_steps_store_does_not_grow(name, photos):
    def stored(iterations):
        sizes, op = [], zoo.build(name)
        layer = TurboAMP(op, iterations=iterations, backward_steps=3, learnable=True)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            layer(op(photos((32, 32)).requires_grad_())).sum().backward()
        assert all(x.grad is not None for x in layer.parameters())
        return sum(sizes)

    assert stored(60) < 1.3 * stored(15)


def test_checkpointing_replays_random_numbers(photos):
    op, gradients = zoo.build("dct"), []
    for checkpoint in False, True:
        torch.manual_seed(0)
        net = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.Dropout(0.3), nn.Conv2d(4, 1, 1))

        def denoiser(x, sigma, net=net):
            return F.avg_pool2d(x, 3, 1, 1, count_include_pad=False) + 0.05 * net(x)

        layer = TurboAMP(op, denoiser=denoiser, iterations=12, checkpoint=checkpoint)
        layer(op(photos((32, 32)))).square().sum().backward()
        gradients.append(net[0].weight.grad)
    torch.testing.assert_close(*gradients)


SIDES = (16, 16)
TRAINED = {
    **{name: lambda n=name: zoo.build(n, SIDES) for name in zoo.BUILDERS if name != "binary"},
    **{
        name: lambda n=name: zoo.INSTRUMENTS[n](SIDES)
        for name in ("coils-columns", "circular", "video", "sparse", "weighted-real")
    },
    "batched": lambda: operators.batched(operators.Mask(torch.rand(SIDES) < 0.5) for _ in range(4)),
}


@pytest.mark.parametrize("name", TRAINED)
def test_training_lowers_the_held_out_loss(name, photos):
    """A filter in front of the instrument starts out wrong, and is mended through the layer."""
    op, front = TRAINED[name](), nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
    with torch.no_grad():
        front.weight.zero_()[0, 0, 0, 0] = 0.7
    layer = TurboAMP(op, iterations=8, backward_steps=2)
    tiles = photos((64, 64)).unfold(2, 16, 16).unfold(3, 16, 16).reshape(3, 16, 1, *SIDES)

    def loss(x):
        return (layer(op(moving(front(x), op))) - moving(x, op)).abs().square().mean()

    optimiser = torch.optim.Adam(front.parameters(), lr=0.02)
    with torch.no_grad():
        before = loss(tiles[2, :4])
    for _ in range(20):
        optimiser.zero_grad()
        loss(tiles[:2].flatten(0, 1)[torch.randperm(32)[:4]]).backward()
        optimiser.step()
    with torch.no_grad():
        assert loss(tiles[2, :4]) < 0.5 * before
