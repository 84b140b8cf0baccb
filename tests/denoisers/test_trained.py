"""Other people's networks. A stand-in plays one, and FFDNet where its weights are at hand."""

import pickle
import runpy
from pathlib import Path

import pytest
import torch
import zoo
from torch import nn

from torch_turboamp import TurboAMP, denoisers, operators
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.spec import build_operator


class Strict(nn.Module):
    """Takes only what a U-Net would, and notes the range that it has seen."""

    def __init__(self, channels, noise_map=False):
        super().__init__()
        self.channels, self.noise_map, self.ranges = channels, noise_map, []
        self.strength, self.tree = nn.Parameter(torch.ones(())), denoisers.InvariantTree(shifts=1)

    def forward(self, x, sigma):
        if x.shape[1] != self.channels:
            raise RuntimeError("wrong number of channels")
        assert x.shape[2] % 8 == x.shape[3] % 8 == 0 and sigma.max() <= 0.53
        assert sigma.shape == ((len(x), 1, *x.shape[2:]) if self.noise_map else (len(x),))
        self.ranges.append((x.mean().item(), x.std().item()))
        return self.tree(x, self.strength * sigma)


@pytest.fixture
def ffdnet(data_dir):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "bench_ffdnet.py"))
    return script["FFDNet"](data_dir / "networks" / "ffdnet_gray.pt")


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", ["grey", "colour", "blocks", "complex", "video"])
@torch.no_grad()
def test_a_network_gets_its_own_range_and_channels(kind, channels, photos):
    x, network = photos((20, 18))[:1], Strict(channels, noise_map=kind == "blocks")
    op = zoo.build({"blocks": "block", "complex": "fourier"}.get(kind, "dct"), (20, 18))
    if kind == "colour":
        x = torch.cat([x, x.square(), x.sqrt()], 1)
    if kind == "video":
        op, x = zoo.INSTRUMENTS["video"]((20, 18)), torch.stack([x] * 4, 2)
    layer = TurboAMP(op, denoiser=denoisers.Trained(network, network.noise_map), iterations=4)
    image, scaled = (layer(op(x * white)) / white for white in (1, 4096))
    torch.testing.assert_close(scaled, image, atol=1e-3, rtol=0)
    default = TurboAMP(op, "best" if kind == "video" else "default", iterations=4)(op(x))
    assert (image - x).norm() < 1.1 * (default - x).norm()
    assert len(network.ranges) > 8
    assert all(0.2 < mean < 0.8 and spread < 0.6 for mean, spread in network.ranges)


def test_it_is_trained_stored_and_used_alone(photos):
    x, trained = photos((16, 16)), denoisers.Trained(Strict(1))
    layer = TurboAMP(zoo.build("dct", (16, 16)), denoiser=trained, iterations=2, backward_steps=2)
    layer(layer.operator(x)).square().sum().backward()
    (strength,) = layer.parameters()
    assert strength.grad.abs() > 0 and trained.network.training
    noisy = x + 0.1 * torch.randn_like(x)
    assert (pickle.loads(pickle.dumps(trained))(noisy, 0.1) - x).norm() < 0.8 * (noisy - x).norm()


def test_a_network_that_fits_nothing_is_named(photos):
    op = zoo.build("dct")
    with pytest.raises(ValueError, match=r"1 or 3.*wrong number of channels"):
        TurboAMP(op, denoiser=denoisers.Trained(Strict(2)))(op(photos((32, 32))))
    with pytest.raises(TypeError, match="callable"):
        denoisers.Trained("drunet")


@torch.no_grad()
def test_a_denoiser_of_one_deviation_serves_blocks_of_many(photos):
    x, tree = photos((64, 64)), denoisers.InvariantTree()
    op = operators.Block(torch.randn(64, 256), (64, 64), 16)
    own, plugged = (TurboAMP(op, denoiser=d)(op(x)) for d in (tree, tree.forward))
    assert psnr(plugged, x).mean() > psnr(own, x).mean() - 0.5


@pytest.mark.parametrize("name", ["block", "dct", "lines", "mask"])
@torch.no_grad()
def test_ffdnet_beats_the_default_and_through_trained_the_best(name, ffdnet, photos):
    x, columns = photos((256, 256))[..., 64:130, 96:162], torch.fft.fftfreq(66).abs()
    lines = ((columns < 0.05) | (torch.rand(66) < 0.25)).expand(66, -1)
    op = (
        operators.Fourier(lines, real=True)
        if name == "lines"
        else build_operator(name, (66, 66), 0.25)
    )
    default, best, plain, trained = (
        psnr(TurboAMP(op, **options)(op(x)), x).mean()
        for options in (
            {},
            {"preset": "best"},
            {"denoiser": ffdnet},
            {"denoiser": denoisers.Trained(ffdnet, noise_map=True)},
        )
    )
    assert plain > default and trained > best
