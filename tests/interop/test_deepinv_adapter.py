"""How a physics is adapted: per-image tensors, noise models, closed forms, and changes."""

import copy
import gc
import weakref

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_turboamp import TurboAMP
from torch_turboamp.bench._resources import count_as_on_a_gpu
from torch_turboamp.operators.adapters import split_problems

P = pytest.importorskip("deepinv").physics
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GREY = (1, 16, 16)


@pytest.fixture
def x(photos):
    return photos((16, 16))


def masks(count, channels=1):
    return (torch.rand(count, channels, 16, 16) < 0.5).float()


def kernels(count):
    taps = torch.rand(count, 1, 3, 3)
    return taps / taps.sum((2, 3), keepdim=True)


def layers():
    generator = torch.Generator().manual_seed(0)
    return P.StructuredRandom(GREY, GREY, n_layers=3, rng=generator)


def maps_of(physics, y):
    ((_, operator, _),) = split_problems(y, physics, None)
    return operator.orthogonal_maps(torch.float32)


PER_IMAGE = {
    "layers alone": lambda mask, kernel: layers(),
    "composed": lambda mask, kernel: P.compose(layers(), P.Inpainting(GREY, mask)),
    "two in one": lambda mask, kernel: P.compose(
        P.Blur(kernel, "circular"), P.Inpainting(GREY, mask)
    ),
    "spectra": lambda mask, kernel: P.BlurFFT(GREY, kernel),
    "stacked": lambda mask, kernel: P.stack(P.Inpainting(GREY, mask), P.Blur(kernel)),
}


@pytest.mark.parametrize("name", PER_IMAGE)
def test_each_image_is_recovered_as_it_is_alone(name, x):
    mask, kernel, layer = masks(3), kernels(3), TurboAMP(iterations=2)
    whole, last = PER_IMAGE[name](mask, kernel), PER_IMAGE[name](mask[2:], kernel[2:])
    together = layer(whole.A(x), whole)
    torch.testing.assert_close(together[2:], layer(last.A(x[2:]), last), atol=2e-3, rtol=0)


def test_sequential_mri_takes_any_batch(x):
    x, mask = torch.cat([x, x / 2], 1), masks(3, 2)[:, None]
    layer, first = TurboAMP(iterations=2), P.SequentialMRI(mask[:1], (2, 2, 16, 16))
    each = P.SequentialMRI(mask, (2, 2, 16, 16))
    y = torch.cat([first.A(image[None]) for image in x])
    torch.testing.assert_close(layer(y, first)[0], layer(each.A(x), each)[0], atol=2e-3, rtol=0)


def test_misfits_are_refused_by_name(x):
    mask, layer = masks(3), TurboAMP()
    hidden = P.LinearPhysics(lambda x: mask * x, lambda y: mask * y)
    with pytest.raises(ValueError, match=r"LinearPhysics.*one image at a time"):
        layer(hidden.A(x), hidden)
    with pytest.raises(ValueError, match=r"Inpainting.*\(3, 1, 8, 16\)"):
        layer(x[:, :, :8], P.Inpainting(GREY, 0.5))
    with pytest.raises(ValueError, match=r"LinearPhysics.*not a linear map"):
        layer(x, P.LinearPhysics(torch.abs, torch.abs))
    with pytest.raises(ValueError, match="Pansharpen"):
        layer(x.view(1, 3, 16, 16), P.Pansharpen((3, 16, 16)))
    with pytest.raises(ValueError, match="sigma of GaussianNoise"):
        layer(x, P.Denoising(P.GaussianNoise(torch.ones(2))))


def test_an_empty_batch():
    assert TurboAMP()(torch.empty(0, 3, 16, 16), P.Inpainting((3, 16, 16), 0.5)).shape[:2] == (0, 3)


CLOSED = {
    "grey mask": lambda: P.Inpainting(GREY, masks(1) * torch.rand(GREY)),
    "camera": lambda: P.SinglePixelCamera(100, GREY, ordering="zig_zag"),
    "slow camera": lambda: P.SinglePixelCamera(100, GREY, fast=False),
    "blur": lambda: P.BlurFFT(GREY, kernels(1)),
    "halving": lambda: P.Downsampling(GREY, "bicubic", 2),
}


@pytest.mark.parametrize("name", CLOSED)
def test_a_closed_form_holds_the_singular_values(name, x):
    physics, basis = CLOSED[name](), torch.eye(256).view(256, *GREY)
    maps = maps_of(physics, physics.A(x))
    rows = maps.forward(basis)[:, 0].T
    gram = maps.gram.expand(len(rows))
    torch.testing.assert_close(rows @ rows.T, gram.diag(), atol=1e-4, rtol=1e-4)
    exact = torch.linalg.svdvals(physics.A(basis).flatten(1))[: len(rows)]
    torch.testing.assert_close(gram.sqrt().sort(descending=True)[0], exact, atol=1e-4, rtol=0)


def test_a_subclass_that_leaves_its_svd_gets_no_closed_form(x):
    class Smeared(P.SinglePixelCamera):
        def A(self, x):
            return super().A(x + x.roll(1, -1) / 2)

    physics = Smeared(100, GREY, fast=False)
    assert maps_of(physics, physics.A(x)).gram is None


def test_gaussian_noise_is_used_unless_a_variance_is_given(x):
    sigma, layer = torch.tensor([0.01, 0.05, 0.1]), TurboAMP(iterations=3)
    knowing = P.Inpainting(GREY, masks(3), noise_model=P.GaussianNoise(sigma))
    y, silent = knowing(x), P.Inpainting(GREY, knowing.mask)
    assert torch.equal(layer(y, knowing), layer(y, silent, noise_variance=sigma**2))
    assert torch.equal(layer(y, knowing, noise_variance=0.1), layer(y, silent, noise_variance=0.1))
    knowing.update(sigma=0.2)
    torch.testing.assert_close(layer.solve(y, knowing).noise_variance, torch.full((3, 1), 0.04))
    assert split_problems(y, silent, None)[0][2] is None


@pytest.mark.parametrize("kind", ["poisson", "counts", "mixed", "stack"])
def test_a_noise_model_gives_the_variance_that_it_makes(kind, photos):
    x, size = photos((64, 64)), (1, 64, 64)
    model = P.PoissonNoise(0.01, normalize=kind != "counts")
    physics = P.Inpainting(size, 0.5, noise_model=model)
    if kind == "mixed":
        physics.set_noise_model(P.PoissonGaussianNoise(0.01, 0.1))
    if kind == "stack":
        maps = torch.fft.fft2, lambda y: torch.fft.ifft2(y, norm="forward").real
        physics = P.stack(physics, P.LinearPhysics(*maps, noise_model=P.GaussianNoise(0.2)))
    ((y, operator, variance),) = split_problems(physics(x), physics, None)
    scores = ((y - operator(x).view_as(y)) / variance.sqrt()).flatten(1)
    assert (scores.square().mean(1) - 1).abs().max() < 0.15


def test_few_photons_do_not_darken_the_image(photos):
    x, physics = photos((32, 32)), P.Denoising(P.PoissonNoise(0.2))
    assert (TurboAMP()(physics(x), physics).mean() / x.mean() - 1).abs() < 0.06


def test_a_physics_is_probed_once_per_change(x):
    calls = []

    class Counted(P.Inpainting):
        def A(self, x, **kwargs):
            calls.append(1)
            return super().A(x, **kwargs)

    def probed():
        y, before = physics.A(x), len(calls)
        ((rows, _, _),) = split_problems(y, physics, None)
        assert rows.shape[-1] == physics.mask.sum()
        return len(calls) - before > 1

    physics = Counted(GREY, masks(1))
    assert probed() and not probed()
    physics.update(mask=masks(1))
    assert probed() and not probed()
    physics.mask.numpy()[..., 0] = 0
    assert probed() and not probed()
    alive = weakref.ref(physics), weakref.ref(physics.mask)
    physics = None
    gc.collect()
    assert not any(reference() is not None for reference in alive)


def test_a_capture_follows_its_warm_up(x):
    """Fake tensors cannot be read, like those of a graph capture."""
    physics = P.Inpainting((3, 16, 16), masks(2).expand(-1, 3, -1, -1))
    y = physics.A(torch.rand(2, 3, 16, 16))

    def path(y):
        problems = split_problems(y, physics, None)
        return [(z.shape, op.orthogonal_maps(y.dtype).gram is None) for z, op, _ in problems]

    warm = path(y)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert path(mode.from_tensor(y)) == warm
    physics.update(mask=masks(2, 3))
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert path(mode.from_tensor(y)) == [((1, 768), True)] * 2


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("name", ["mask", "stacked"])
def test_backward_uses_the_physics_as_it_was(name, checkpoint, x):
    def gradient(keep):
        torch.manual_seed(1)
        physics, loss = P.Inpainting(GREY, masks(1)), 0
        if name == "stacked":
            physics = P.stack(physics, P.Blur(kernels(1)))
        layer = TurboAMP(iterations=2, learnable=True, checkpoint=checkpoint)
        for _ in range(2):
            physics.update(mask=masks(1), filter=kernels(1))
            loss = loss + (layer(physics(x[:1]), keep(physics)) - x[:1]).square().mean()
        return torch.stack(torch.autograd.grad(loss, list(layer.parameters())))

    torch.testing.assert_close(gradient(lambda physics: physics), gradient(copy.deepcopy))


@pytest.mark.parametrize("kind", ["blur", "derived adjoint"])
def test_gradients_reach_a_physics(kind, x):
    def recover(kernel):
        physics = P.Blur(kernel, "circular")
        if kind == "derived adjoint":  # deepinv's own passes no gradient to the kernel
            physics = P.LinearPhysics(physics.A)
            physics.A_adj = P.adjoint_function(physics.A, (64, *GREY), dtype=kernel.dtype)
        return TurboAMP(iterations=2, noise_variance=1e-3)(physics.A(x[:1].double()), physics)

    kernel, step = kernels(1).double(), 1e-6 * torch.randn(3, 3).double()
    kernel[..., 1, 1] += 2
    kernel.requires_grad_()
    (gradient,) = torch.autograd.grad(recover(kernel).square().sum(), kernel)
    change = (recover(kernel + step).square() - recover(kernel - step).square()).sum() / 2
    assert (gradient * step).sum().item() == pytest.approx(change.item(), rel=0.01)


def test_training_after_inference_mode(x):
    physics, layer = P.Inpainting(GREY, masks(1)), TurboAMP(iterations=2, learnable=True)
    with torch.inference_mode():
        before = layer(physics(x), physics)
    after = layer(physics(x), physics)
    torch.testing.assert_close(after, before)
    after.square().sum().backward()
    assert all(p.grad.isfinite() for p in layer.parameters())


@pytest.mark.skipif(torch.__version__ < "2.11", reason="compiling needs torch 2.11")
@pytest.mark.parametrize("count", [1, 3])
def test_a_layer_with_a_physics_compiles(count, x):
    """As one graph, unless each image has its own mask."""
    torch.compiler.reset()
    physics = P.Inpainting(GREY, masks(count))
    layer = TurboAMP(physics, solver=lambda y, operator, *_: operator.adjoint(y))
    traced = torch.compile(layer, fullgraph=count == 1, backend="eager")
    assert torch.equal(traced(physics(x)), physics.mask * x)


@pytest.mark.parametrize("name", ["inpainting", "mri", "coils"])
def test_a_mask_for_each_image_takes_one_pass(name, photos):
    x = photos((16, 16)).repeat(4, 1, 1, 1)
    x = x if name == "inpainting" else torch.cat([x, 0.3 * x], 1)
    chosen = (torch.rand(12, 1, 1, 16) < 0.4).expand(-1, -1, 16, -1).float()
    chosen[..., 6:10] = 1
    maps = 1 + 0.5 * torch.randn(1, 3, 16, 16, dtype=torch.complex64)
    build = {
        "inpainting": lambda mask: P.Inpainting(GREY, mask),
        "mri": lambda mask: P.MRI(mask),
        "coils": lambda mask: P.MultiCoilMRI(mask, maps),
    }[name]
    layer, y = TurboAMP(iterations=10), build(chosen).A(x)
    y = y + 0.01 * torch.randn_like(y)
    with count_as_on_a_gpu() as each:  # the probes too, as masks are new at every step of training
        images = layer(y, build(chosen))
    with count_as_on_a_gpu() as shared:
        layer(y, build(chosen[:1]))
    assert each.count <= 1.3 * shared.count
    for rows in slice(0, 1), slice(7, 8):
        alone = layer(y[rows], build(chosen[rows]))
        torch.testing.assert_close(images[rows], alone, atol=1e-3, rtol=0)
    warm, cold = (TurboAMP(iterations=1)(y, build(chosen), x0=x0) - x for x0 in (x, None))
    assert warm.norm() < 0.8 * cold.norm()
