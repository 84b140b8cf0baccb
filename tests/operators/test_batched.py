"""An operator for each image: against its members, and against each image solved alone."""

import pickle

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.data import DataLoader

from torch_turboamp import Status, TurboAMP, baselines, operators
from torch_turboamp.bench._resources import OperationCounter
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.operators import _batched

SHAPE = (20, 24)


def mask(i):
    """Denser for each image. The later ones of ``Mask`` are nearly periodic, the others are not."""
    chosen = torch.rand(SHAPE) < 0.35 + 0.25 * (i % 3)
    chosen[0, 0] = chosen[10, 12] = True
    return chosen


def lines(i, side=24):
    return (torch.arange(side) % (2 + i % 3) == 0) | ((torch.arange(side) - side // 2).abs() < 2)


def maps():
    return 1 + 0.5 * torch.randn(3, *SHAPE, dtype=torch.complex64)


KINDS = {
    "mask": lambda i: operators.Mask(mask(i)),
    "fourier": lambda i: operators.Fourier(mask(i), centered=True, origin="center"),
    "real": lambda i: operators.Fourier(mask(i), real=True),
    "weighted": lambda i: operators.Fourier(mask(i) * torch.rand(SHAPE), real=True, weighted=True),
    "points": lambda i: operators.MultiCoil(maps(), mask(i)),
    "columns": lambda i: operators.MultiCoil(maps(), lines(i)),
    "rows": lambda i: operators.MultiCoil(maps(), lines(i, 20)[:, None]),
    "weighted lines": lambda i: operators.MultiCoil(maps(), lines(i) * 0.7, weighted=True),
    "circular": lambda i: operators.Convolution(torch.rand(3 + i % 3, 4), SHAPE, stride=2),
    "zero": lambda i: operators.Convolution(torch.rand(4, 3 + i % 3), SHAPE, "zero"),
    "valid": lambda i: operators.Convolution(torch.rand(2, 3, 3), SHAPE, "valid"),
    "snapshot": lambda i: operators.Snapshot(torch.rand(4, *SHAPE) < 0.5, shift=1),
}
# These take several passes.
APART = {
    "dct": lambda i: operators.RandomDCT(SHAPE, 200 + 30 * i, seed=i),
    "mixed lines": lambda i: KINDS["rows" if i else "columns"](i),
}


def scene(photos, op, count=3):
    x = photos(SHAPE).repeat(6, 1, 1, 1)[:count]
    planes = op.image_shape[:-2]
    return torch.stack([x.roll(t, -1) for t in range(planes[0])], 2) if planes else x


def alone(layer, op, y, **each):
    """The results for each image, with its part of ``y`` and of the other arguments."""
    for i, member in enumerate(op):
        part = slice(i, i + 1), ..., slice(member.num_measurements)
        yield layer.solve(y[part], member, **{name: x[part] for name, x in each.items()})


def assert_as_alone(layer, op, y, **each):
    result = layer.solve(y, op, **each)
    for i, own in enumerate(alone(layer, op, y, **each)):
        torch.testing.assert_close(result.image[i], own.image[0], atol=3e-4, rtol=0)
        torch.testing.assert_close(result.mse[i], own.mse[0], atol=0, rtol=0.01)
        assert result.status[i].equal(own.status[0])
        assert result.iterations[i].equal(own.iterations[0])
    return result


@pytest.mark.parametrize("kind", KINDS | APART)
def test_it_measures_as_its_members_do(kind, photos):
    op = operators.batched([(KINDS | APART)[kind](i) for i in range(3)])
    x = scene(photos, op).expand(-1, 2, *op.image_shape)
    y = op(x)
    z = torch.randn_like(y)
    assert y.shape == (3, 2, max(member.num_measurements for member in op))
    for i, member in enumerate(op):
        count = member.num_measurements
        torch.testing.assert_close(y[i, :, :count], member(x[i]), atol=1e-4, rtol=1e-4)
        assert not y[i, :, count:].any()
        back = member.adjoint(z[i, :, :count])
        torch.testing.assert_close(op.adjoint(z)[i], back, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(pickle.loads(pickle.dumps(op))(x[:, 0]), y[:, 0])


@pytest.mark.parametrize("kind", KINDS | APART)
def test_each_image_is_as_it_is_alone(kind, photos):
    op = operators.batched([(KINDS | APART)[kind](i) for i in range(3)])
    y = op(scene(photos, op))
    assert_as_alone(TurboAMP(), op, y + 0.02 * y.abs().std() * torch.randn_like(y))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "options", [{"preset": "best"}, {"preset": "paper-gm"}, {"channels": "separate"}], ids=str
)
def test_so_it_is_with_other_options(options, photos):
    op, x = operators.batched(map(KINDS["real"], range(3))), photos(SHAPE)
    assert_as_alone(TurboAMP(iterations=3, **options), op, op(torch.cat([x, x.square()], 1)))


@pytest.mark.parametrize("kind", ["mask", "columns"])
def test_so_it_is_with_variances_and_gaps(kind, photos):
    op = operators.batched(map(KINDS[kind], range(3)))
    y, layer = op(photos(SHAPE)), TurboAMP(iterations=6)
    assert_as_alone(layer, op, y, noise_variance=1e-3 * (0.2 + torch.rand(y.shape)))
    assert_as_alone(layer, op, y, valid=torch.rand(y.shape) < 0.9)


def test_an_image_that_is_solved_again_keeps_its_own_operator(photos):
    op = operators.batched(map(KINDS["points"], range(3)))
    y = op(photos(SHAPE))
    y = y + 0.01 * torch.randn_like(y)
    y[1, 0, 100] = 30
    result = assert_as_alone(TurboAMP(), op, y)
    assert result.status[1] == Status.OUTLIERS_REMOVED
    assert result.rejected.nonzero().tolist() == [[1, 0, 100]]


def test_a_sparse_image_among_photographs_gets_its_own_prior(photos):
    op = operators.batched(build_operator("fourier", (48, 48), r) for r in (0.3, 0.25, 0.35))
    x = photos((48, 48))
    x[1] = torch.rand(48, 48) < 0.01
    assert (assert_as_alone(TurboAMP(), op, op(x)).image[1] - x[1]).abs().max() < 0.01


@pytest.mark.parametrize("kind", ["mask", "real", "columns", "zero", "snapshot"])
def test_it_takes_about_the_operations_of_one_operator(kind, photos):
    def count(op):
        y, layer = op(scene(photos, op, 16)), TurboAMP(op, iterations=10)
        layer(y)
        with OperationCounter() as counter:
            layer(y)
        return counter.count

    op = operators.batched(map(KINDS[kind], range(16)))
    assert count(op) <= 1.3 * count(op[0])


def test_an_image_with_one_reading_is_as_it_is_alone(photos):
    masks = (torch.arange(20 * 24).view(SHAPE) < count for count in (1, 5, 300))
    op = operators.batched(map(operators.Mask, masks))
    assert_as_alone(TurboAMP(iterations=3), op, op(photos(SHAPE)))


@pytest.mark.parametrize("kind", ["mask", "columns"])
def test_it_trains_after_inference_mode(kind, photos):
    op, x = operators.batched(map(KINDS[kind], range(3))), photos(SHAPE).requires_grad_()
    with torch.inference_mode():
        TurboAMP(op)(op(x))
    TurboAMP(op, iterations=2)(op(x)).abs().sum().backward()
    assert x.grad.isfinite().all()


def test_a_large_batch_goes_in_several_passes(photos, monkeypatch):
    op = operators.batched(map(KINDS["mask"], range(5)))
    y, layer = op(scene(photos, op, 5)), TurboAMP(op, iterations=3)
    whole = layer(y)
    monkeypatch.setattr(_batched, "_MOST_VALUES", 2 * 20 * 24)
    assert len(op.runs()) == 3
    torch.testing.assert_close(layer(y), whole, atol=1e-4, rtol=0)


def test_gradients_reach_each_member_and_follow_its_updates(photos):
    kernels = [nn.Parameter(torch.rand(3, 3 + i, dtype=torch.float64)) for i in range(2)]
    op = operators.batched(operators.Convolution(kernel, SHAPE) for kernel in kernels)
    x, layer = photos(SHAPE)[:2].double(), TurboAMP(iterations=3, noise_variance=0.01)
    for _ in range(2):
        together = torch.autograd.grad(layer(op(x), op).square().sum(), kernels)
        for i, kernel in enumerate(kernels):
            (own,) = torch.autograd.grad(layer(op[i](x[i]), op[i]).square().sum(), kernel)
            torch.testing.assert_close(together[i], own)
            with torch.no_grad():
                kernel += 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_it_stays_on_a_fake_gpu(kind):
    op = operators.batched(map(KINDS[kind], range(3)))
    y, layer = op(torch.rand(3, 1, *op.image_shape)), TurboAMP(op, iterations=2)
    layer.prepare()
    with FakeTensorMode():
        for member in op:
            for key, x in member._buffers.items():
                member._buffers[key] = torch.empty(x.shape, dtype=x.dtype, device="cuda")
        result = layer.solve(torch.empty(y.shape, dtype=y.dtype, device="cuda"))
    assert result.image.is_cuda and result.mse.is_cuda


def test_it_collates_for_a_loader_with_a_worker():
    members = [KINDS["mask"](i) for i in range(4)]
    first, second = DataLoader(members, batch_size=2, collate_fn=operators.batched, num_workers=1)
    assert len(first) == 2 and second[1].mask.equal(members[3].mask)


def test_what_does_not_fit_is_named():
    one, op = KINDS["mask"](0), operators.batched(map(KINDS["mask"], range(2)))
    for members, error, message in [
        ([], ValueError, "at least one"),
        (one, TypeError, "list of operators"),
        ([one, one.mask], TypeError, "number 1 is a Tensor"),
        ([one, KINDS["real"](0)], ValueError, "number 1 is Fourier"),
        ([one, operators.Mask(torch.ones(4, 4))], ValueError, r"\(4, 4\)"),
        ([op], ValueError, "several images already"),
    ]:
        with pytest.raises(error, match=message):
            operators.batched(members)
    for call, x in (op, torch.ones(3, *SHAPE)), (TurboAMP(op), torch.ones(op.num_measurements)):
        with pytest.raises(ValueError, match="first dimension must count"):
            call(x)
    with pytest.raises(ValueError, match=r"use op\[i\]"):
        baselines.TV(op)
    with pytest.raises(ValueError, match=r"operators\.batched"):
        operators.Mask(torch.ones(2, *SHAPE))
