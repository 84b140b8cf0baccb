import pytest
import torch
import zoo

from torch_turboamp import Status, TurboAMP, denoisers, operators
from torch_turboamp.bench.metrics import psnr

PRESETS = ["paper-gm", "paper-bg", "default", "best"]


@pytest.mark.parametrize("name", zoo.BUILDERS)
def test_every_operator_beats_the_minimum_norm(name, photos, device):
    x, op = photos((48, 40)).to(device), zoo.build(name, (48, 40)).to(device)
    result = TurboAMP(op).solve(op(x))
    assert result.converged.all() and result.image.device == x.device
    assert (psnr(result.image.real, x) > psnr(op.pseudo_inverse(op(x)).real, x) + 0.3).all()


@pytest.mark.parametrize("name", ["dct", "block", "mask"])
def test_presets_rank_as_named(name, photos):
    x, op = photos((256, 256))[..., 60:132, 90:162], zoo.build(name, (72, 72), 0.3)
    default, best = (psnr(TurboAMP(op, p)(op(x)), x).mean() for p in ("default", "best"))
    assert best > default + 0.4


@pytest.mark.parametrize("name", ["dct", "block", "mask"])
def test_best_is_no_worse_in_strong_noise(name, photos):
    x, op = photos((96, 96)), zoo.build(name, (96, 96), 0.3)
    y = op(x) + 0.2 * torch.randn_like(op(x))
    default, best = (
        psnr(TurboAMP(op, p, noise_variance=0.04)(y), x).mean() for p in ("default", "best")
    )
    assert best > default - 0.05


def test_best_refines_joint_colour():
    data = pytest.importorskip("skimage.data")
    x = torch.tensor(data.astronaut()).permute(2, 0, 1)[None] / 255
    x, op = torch.nn.functional.avg_pool2d(x, 8), operators.RandomDCT((64, 64), 1024)
    default, best = (psnr(TurboAMP(op, p)(op(x)), x).mean() for p in ("default", "best"))
    assert best > default + 0.4


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("shape", [(17, 16), (8, 8), (3, 40), (1, 16)])
def test_any_size(preset, shape, photos):
    x, op = photos(shape), operators.Gaussian(shape, shape[0] * shape[1] * 3 // 4)
    image = TurboAMP(op, preset).solve(op(x)).image
    assert image.shape == x.shape
    assert psnr(image, x).mean() > psnr(op.pseudo_inverse(op(x)), x).mean() + 3


@pytest.mark.parametrize("preset", PRESETS)
def test_result_fields(preset, photos):
    x, op = photos((32, 48)).view(1, 3, 32, 48).repeat(2, 1, 1, 1), zoo.build("gaussian", (32, 48))
    layer, seen = TurboAMP(op, preset), []
    result = layer.solve(op(x), callback=seen.append)
    assert torch.equal(result.image, layer(op(x)))
    for field in result.mse, result.converged, result.iterations, result.noise_variance:
        assert field.shape == (2, 3)
    assert result.variance.shape == x.shape and (result.variance > 0).all()
    assert result.support[-1].shape == (2, 3, 3, 16, 24)
    assert all(((level >= 0) & (level <= 1)).all() for level in result.support)
    assert all(value.shape[:2] == (2, 3) for value in result.parameters.values())
    assert len(seen) == result.iterations.max()


@pytest.mark.parametrize(
    ("preset", "name"),
    [*((p, "gaussian") for p in PRESETS), ("default", "dct"), ("default", "block")],
)
def test_predicted_error(preset, name, photos):
    x, op = photos((64, 64)), zoo.build(name, (64, 64), 0.3)
    result = TurboAMP(op, preset, noise_variance=0).solve(op(x))
    error = (result.image - x).square()
    assert (10 * (result.mse / error.mean((2, 3))).log10()).abs().max() < 2
    doubtful = result.variance > result.variance.flatten(2).median(2).values[..., None, None]
    assert error[doubtful].mean() > 1.5 * error[~doubtful].mean()


@pytest.mark.parametrize(
    ("preset", "name"),
    [
        *((p, "gaussian") for p in PRESETS),
        *(("default", n) for n in ("block", "fourier", "functions")),
    ],
)
def test_batch_scale_and_zero(preset, name, photos):
    x, op = photos((32, 32)).double(), zoo.build(name)
    layer, y = TurboAMP(op, preset), op(x)
    scales = torch.tensor([1e-6, 255, 1e6, 0], dtype=torch.float64).view(4, 1, 1)
    together = layer(torch.cat([y, scales * y[0]]))
    alone = layer(y[0, 0])
    torch.testing.assert_close(together[0, 0], alone, atol=1e-6, rtol=0)
    for scaled, scale in zip(together[3:6], scales, strict=False):
        torch.testing.assert_close(scaled[0] / scale, alone, atol=1e-6, rtol=0)
    assert not together[6].any()


@pytest.mark.parametrize("preset", PRESETS[:3])
def test_batch_and_scale_in_float32(preset, photos):
    op = zoo.build("gaussian", (64, 64), 0.3)
    layer, y = TurboAMP(op, preset), op(photos((64, 64)))
    together = layer(torch.cat([y, 1e-20 * y[:1], 1e20 * y[:1]]))
    for image in together[0], together[3] * 1e20, together[4] / 1e20:
        torch.testing.assert_close(image, layer(y[0]), atol=1e-3, rtol=0)


def test_an_offset_changes_little(photos):
    x, op = photos((48, 48)), zoo.build("dct", (48, 48))
    plain, raised = (psnr(TurboAMP(op)(op(x + c)) - c, x).mean() for c in (0, 100))
    assert (raised - plain).abs() < 0.2


def test_joint_colour_beats_separate():
    data = pytest.importorskip("skimage.data")
    x = torch.tensor(data.coffee()[:384, :384]).permute(2, 0, 1)[None] / 255
    x, op = torch.nn.functional.avg_pool2d(x, 3), operators.RandomDCT((128, 128), 4096)
    joint, separate = (psnr(TurboAMP(op, channels=c)(op(x)), x) for c in ("joint", "separate"))
    assert joint > separate + 1


@pytest.mark.parametrize("preset", ["default", "best"])
@pytest.mark.parametrize("name", ["dct", "block", "mask"])
@pytest.mark.parametrize("bands", [2, 3, 7])
def test_equal_and_many_channels(preset, name, bands, photos):
    grey, op = photos((32, 32))[:2], zoo.build(name)
    x = grey * torch.linspace(1, 0.5, bands).view(-1, 1, 1)
    result = TurboAMP(op, preset).solve(op(x))
    assert result.variance.isfinite().all()
    alone = psnr(TurboAMP(op, preset)(op(grey)), grey).mean()
    assert psnr(result.image[:, :1], grey).mean() > alone - 1


def test_complex_image(photos):
    x, op = photos((48, 48)), operators.Fourier(torch.rand(48, 48) < 0.4)
    op.mask[:6, :6] = op.mask[-5:, :6] = op.mask[:6, -5:] = op.mask[-5:, -5:] = True
    x = torch.polar(x, torch.linspace(0, 2, 48).expand_as(x))
    image = TurboAMP(op)(op(x))
    assert image.dtype == torch.complex64
    assert (image - x).norm() < 0.7 * (op.adjoint(op(x)) - x).norm()


def test_another_wavelet(photos):
    x, op = photos((40, 48)), zoo.build("dct", (40, 48))

    def score(wavelet, x):
        layer = TurboAMP(op, denoiser=denoisers.InvariantTree(wavelet=wavelet, levels=3))
        return psnr(layer.solve(op(x)).image, x).mean()

    assert (score("db2", x) - psnr(TurboAMP(op)(op(x)), x).mean()).abs() < 2
    # With its vanishing moments, a longer one suits smooth waves.
    waves = (torch.arange(40.0)[:, None] / 3).sin() * (torch.arange(48.0) / 4).cos()
    assert score("db4", waves[None, None]) > score("haar", waves[None, None]) + 6


def test_a_solver_of_ones_own(photos):
    x, op = photos((16, 16)), zoo.build("dct", (16, 16))
    layer = TurboAMP(op, solver=lambda y, op, denoiser, noise: denoiser(op.adjoint(y), 0.1))
    result = layer.solve(op(x))
    torch.testing.assert_close(result.image, layer.denoiser(op.adjoint(op(x)), 0.1))
    assert (result.status == Status.UNCHECKED).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda op, y: TurboAMP(op)(y[..., 1:]), ValueError, r"\(\.\.\., 20\)"),
        (lambda op, y: TurboAMP(op)(y.numpy()), TypeError, "must be a tensor"),
        (lambda op, y: TurboAMP(op)(y / 0), ValueError, r"NaN or infinite.*y\[0, 0, 0\]"),
        (lambda op, y: TurboAMP(op)(y * 1j), ValueError, "real measurements"),
        (lambda op, y: TurboAMP()(y), ValueError, "no operator"),
        (lambda op, y: TurboAMP(op.matrix), TypeError, "operators.Dense"),
        (lambda op, y: TurboAMP(op, "fast"), ValueError, "'paper-gm'"),
        (lambda op, y: TurboAMP(op, channels="rgb"), ValueError, "'joint'"),
        (lambda op, y: TurboAMP(op, iterations=0), ValueError, "positive integer"),
        (lambda op, y: TurboAMP(op, solver="amp"), TypeError, "solvers.VAMP"),
        (lambda op, y: TurboAMP(op, denoiser="bm3d"), TypeError, "sigma"),
        (lambda op, y: TurboAMP(op, denoiser=lambda x, s: x[0])(y), ValueError, "shape"),
        (lambda op, y: TurboAMP(op, noise_variance=-1), ValueError, "not negative"),
        (lambda op, y: TurboAMP(op, noise_variance=torch.ones(7))(y), ValueError, "per image"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(operators.Gaussian((8, 8), 20), torch.ones(2, 1, 20))
