"""Neither earlier calls nor the batch nor the units change an image, under any operator."""

import pytest
import torch
import torch.nn.functional as F
import zoo

from torch_turboamp import TurboAMP, operators, solvers
from torch_turboamp.catalogue.spec import build_operator

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SHAPE = (24, 24)


def correlated(shape):
    """Rows that pass for white once they are rotated, and only then."""
    steps = (torch.arange(230.0)[:, None] - torch.arange(230)).abs()
    mixing = torch.linalg.cholesky(0.98**steps)
    return operators.Dense(mixing @ operators.Gaussian(shape, 230).matrix, shape)


KINDS = {
    **{name: lambda shape, name=name: zoo.build(name, shape) for name in zoo.BUILDERS},
    **zoo.INSTRUMENTS,
    **{
        name: lambda shape, name=name, ratio=ratio: build_operator(name, shape, ratio)
        for name, ratio in (("ct", 0.4), ("lensless", 1.0), ("multicoil", 1.0))
    },
    # The zoo's versions of these two measure too little to recover any image.
    "complex": lambda shape: operators.Dense(
        torch.complex(*zoo.build("gaussian", shape, 0.8).matrix[:460].chunk(2)), shape
    ),
    "scanner": lambda shape: operators.Fourier(
        torch.fft.fftshift(zoo.build("fourier", shape).mask), centered=True, origin="center"
    ),
    "correlated": correlated,
    "tall": lambda shape: operators.Gaussian(shape, 1300),
}


def readings(op, photos):
    """Of three scenes, each with its own noise."""
    x = photos(SHAPE)[:, 0]
    if len(op.image_shape) == 3:
        x = torch.stack([x.roll(t, -1) for t in range(op.image_shape[0])], 1)
    if len(op.image_shape) == 4:  # frames, with two sets of maps
        x = x[:, None, None].expand(-1, *op.image_shape)
    y = op(x)
    return y + torch.tensor([[0.01], [0.03], [0.1]]) * y.abs().std() * torch.randn_like(y)


@pytest.mark.parametrize("name", KINDS)
def test_earlier_calls(name, photos):
    used = KINDS[name](SHAPE)
    y = readings(used, photos)[:1]
    variances = (0.01 * y.abs().std()) ** 2 * (0.5 + torch.rand(y.shape))
    wide = y.to(torch.complex128 if y.is_complex() else torch.float64)
    calls = [
        lambda op: TurboAMP(op)(y),
        lambda op: TurboAMP(op, noise_variance=variances)(y),
        lambda op: TurboAMP(op, iterations=2)(wide),
        lambda op: TurboAMP(op, "paper-gm", iterations=2)(y),
        lambda op: TurboAMP(op, solver=solvers.VAMP(factorise=True), iterations=2)(y),
    ]
    expected = [call(KINDS[name](SHAPE)) for call in calls]
    TurboAMP(used).prepare()
    for index in [*torch.randperm(len(calls)).tolist(), 0, 1]:
        assert torch.equal(calls[index](used), expected[index])


@pytest.mark.parametrize("name", KINDS)
def test_batch_and_units(name, photos):
    op = KINDS[name](SHAPE)
    layer, y = TurboAMP(op), readings(op, photos)
    units = 10 ** (12 * torch.rand(3, 1) - 6)
    together = layer(units * y)
    for image, unit, row in zip(together, units, y, strict=True):
        torch.testing.assert_close(image / unit, layer(row), atol=1e-3, rtol=0)


def test_batch_and_units_under_a_few_exact_views(photos):
    op, x = build_operator("ct", (48, 48), 0.27), photos((48, 48))[:, 0]
    layer, y = TurboAMP(op), op(torch.cat([x, x.mT]))
    alone = torch.stack([layer(row) for row in y])
    torch.testing.assert_close(layer(3 * y) / 3, alone, atol=1e-3, rtol=0)


def test_functions_that_change_are_probed_again(photos):
    x, held = photos(SHAPE), {"matrix": torch.randn(576, 144)}

    def build():
        return operators.FromFunctions(lambda z: z.flatten(1) @ held["matrix"], None, SHAPE)

    used = build()
    TurboAMP(used)(used(x))
    held["matrix"] = F.avg_pool2d(torch.eye(576).view(-1, *SHAPE), 3, 2, 1).flatten(1)
    assert torch.equal(TurboAMP(used)(used(x)), TurboAMP(build())(used(x)))


def test_an_unchanged_operator_is_not_probed_again(photos):
    calls = []

    def blur(z):
        calls.append(len(z))
        return F.avg_pool2d(z, 3, 1, 1)

    op = operators.FromFunctions(blur, lambda y: F.avg_pool2d(y, 3, 1, 1), SHAPE)
    layer = TurboAMP(op)
    layer.prepare()
    calls.clear()
    layer.prepare()
    assert calls == [1]
