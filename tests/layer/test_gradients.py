import pytest
import torch
import zoo
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call

from torch_turboamp import TurboAMP, operators
from torch_turboamp.catalogue.spec import build_operator

CASES = [
    *((preset, "gaussian") for preset in ("paper-gm", "paper-bg", "best")),
    *(("default", name) for name in zoo.BUILDERS),
]


def check(function, *inputs):
    return gradcheck(function, inputs, eps=1e-7, atol=1e-4, rtol=1e-3, fast_mode=True)


def textured(photos, shape=(16, 16)):
    return photos(shape)[:1].double() + 0.02 * torch.randn(shape)


@pytest.mark.parametrize(("preset", "name"), CASES)
def test_gradient_to_the_measurements(preset, name, photos, device):
    op = zoo.build(name, (16, 16)).to(device, torch.float64)
    y = op(textured(photos).to(device)).requires_grad_()
    assert check(TurboAMP(op, preset, iterations=3), y)


def test_gradient_with_colour_and_stopping(photos):
    op = zoo.build("dct", (16, 16))
    x = photos((16, 16)).double().view(1, 3, 16, 16)
    assert check(TurboAMP(op), op(torch.cat([x, x.flip(1).square()])).requires_grad_())


@pytest.mark.parametrize(
    "kind", ["paper", "dense", "orthonormal", "coherent", "block", "functions"]
)
def test_gradient_to_the_matrix(kind, photos):
    x = textured(photos, (12, 12))
    matrix = torch.randn((20, 49) if kind == "block" else (60, 144), dtype=torch.float64)
    if kind == "orthonormal":
        matrix = torch.linalg.qr(matrix.T).Q.T
    if kind == "coherent":
        matrix = torch.eye(144)[::2] + 0.01 * torch.randn(72, 144, dtype=torch.float64)

    def recover(matrix):
        if kind == "block":
            op = operators.Block(matrix, (12, 12), 7)
        elif kind == "functions":
            op = operators.FromFunctions(lambda z: z.flatten(1) @ matrix.T, None, (12, 12))
        else:
            op = operators.Dense(matrix, (12, 12))
        return TurboAMP(op, "paper-gm" if kind == "paper" else "default", iterations=3)(op(x))

    assert check(recover, matrix.contiguous().requires_grad_())


@pytest.mark.parametrize("preset", ["paper-gm", "default", "best"])
def test_gradient_to_the_constants(preset, photos):
    op = zoo.build("gaussian", (16, 16))
    assert not list(TurboAMP(op, preset).parameters())
    layer, y = TurboAMP(op, preset, learnable=True, iterations=3).double(), op(textured(photos))
    names, values = zip(*layer.named_parameters(), strict=True)
    assert check(lambda *v: functional_call(layer, dict(zip(names, v, strict=True)), y), *values)
    layer(y).square().sum().backward()
    assert all(value.grad.abs() > 0 for value in values)
    torch.testing.assert_close(layer(y), TurboAMP(op, preset, iterations=3)(y))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("preset", "name"), CASES)
def test_float32_gradients_are_finite_on_plain_images(preset, name, channels):
    x = torch.zeros(4, channels, 16, 16)
    x[1], x[2], x[3, :, :, 8:] = 0.5, 1, 1
    op = zoo.build(name, (16, 16))
    y = op(x).requires_grad_()
    (TurboAMP(op, preset)(y) - 0.3).abs().square().mean().backward()
    assert y.grad.isfinite().all()


@pytest.mark.parametrize("iterations", [None, 13])
@pytest.mark.parametrize("name", ["dct", "functions"])
@pytest.mark.parametrize("preset", ["default", "best"])
def test_checkpointing_gives_the_same_gradient(preset, name, iterations, photos):
    op = zoo.build(name, (16, 16))
    y = op(photos((16, 16)).double()).requires_grad_()
    layers = (
        TurboAMP(op, preset, iterations=iterations, checkpoint=flag) for flag in (False, True)
    )
    plain, saved = (torch.autograd.grad(layer(y).square().sum(), y)[0] for layer in layers)
    torch.testing.assert_close(saved, plain)


@pytest.mark.parametrize("boundary", ["zero", "valid", "circular"])
def test_the_last_fit_to_exact_data_has_its_gradient(boundary, photos):
    bell = torch.softmax(-0.5 * torch.arange(-2.0, 3, dtype=torch.float64) ** 2, 0)
    op = operators.Convolution(bell[:, None] * bell, (16, 16), boundary)
    y, weights = op(photos((16, 16))[:1].double()).requires_grad_(), torch.randn(16, 16)

    def score(y):
        return (TurboAMP(op, noise_variance=0.0)(y) * weights).sum()

    (gradient,) = torch.autograd.grad(score(y), y)
    move = 1e-8 * gradient / gradient.norm()
    slope = (score(y + move) - score(y - move)).item() / 2e-8
    assert gradient.norm().item() == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize(("name", "ratio"), [("ct", 0.4), ("lensless", 1.0)])
def test_rounding_does_not_grow_in_the_backward_pass(name, ratio, photos):
    x, op = photos((48, 48)), build_operator(name, (48, 48), ratio)
    y = op(x) + 0.01 * op(x).std() * torch.randn_like(op(x))
    single, double = (
        torch.autograd.grad((TurboAMP(op, iterations=5)(z) - x).square().sum(), z)[0]
        for z in (y.clone().requires_grad_(), y.double().requires_grad_())
    )
    assert (single - double).norm() < 0.01 * double.norm()


def test_a_mask_learned_through_functions_has_a_finite_gradient(photos):
    mask, x = (0.1 + 0.9 * torch.rand(32, 32)).requires_grad_(), photos((32, 32))
    op = operators.FromFunctions(lambda z: mask * torch.fft.fft2(z, norm="ortho"), None, (32, 32))
    (TurboAMP(op, iterations=5)(op(x)) - x).square().mean().backward()
    assert mask.grad.isfinite().all() and mask.grad.any()


def test_training_after_inference_mode(photos):
    matrix = nn.Parameter(torch.randn(100, 256))
    for op in operators.Dense(matrix, (16, 16)), zoo.build("mask", (16, 16)):
        layer, x = TurboAMP(op), photos((16, 16)).requires_grad_()
        with torch.inference_mode():
            before = layer(op(x))
        after = layer(op(x))
        torch.testing.assert_close(after, before, atol=1e-3, rtol=0)
        after.square().sum().backward()
        assert x.grad.any()
    assert matrix.grad.any()
