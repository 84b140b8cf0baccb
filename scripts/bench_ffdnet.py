"""FFDNet as the prior on Set11, as it is and through denoisers.Trained."""

import argparse
from pathlib import Path

import scipy.io
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_turboamp import TurboAMP, bench, denoisers, operators
from torch_turboamp.bench.metrics import psnr


class FFDNet(nn.Module):
    """Zhang, Zuo and Zhang's: fifteen convolutions on four half-size images and the noise map."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        values = list(torch.load(path).values())
        self.layers = list(zip(values[::2], values[1::2], strict=True))

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        sigma = sigma.view(-1, 1, 1, 1) if sigma.ndim == 1 else sigma
        z = torch.cat([F.pixel_unshuffle(x, 2), F.avg_pool2d(sigma.expand_as(x), 2)], 1)
        z = z.contiguous(memory_format=torch.channels_last)
        for number, layer in enumerate(self.layers):
            z = F.conv2d(z.relu() if number else z, *layer, padding=1)
        return F.pixel_shuffle(z, 2)


def build(name: str, side: int, data: Path) -> operators.Operator:
    if name == "dct":
        return operators.RandomDCT((side, side), side**2 // 4)
    if name == "lines":  # a quarter of them, and more often near zero frequency
        frequency, generator = torch.fft.fftfreq(side).abs(), torch.Generator().manual_seed(0)
        odds = torch.where(frequency < 0.04, 1e6, (1 - 2 * frequency).square() + 0.02)
        chosen = odds.multinomial(side // 4, generator=generator)
        lines = torch.isin(torch.arange(side), chosen)
        return operators.Fourier(lines.expand(side, -1), real=True)
    matrix = scipy.io.loadmat(data / f"ista-net/phi_0_{name.removeprefix('block')}_1089.mat")["phi"]
    return operators.Block(torch.tensor(matrix).float(), (side, side), 33)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--whole", action="store_true", help="all of Set11, through Trained alone")
    args = parser.parse_args()
    images = list(bench.load_images(args.data / "set11", grey=True).values())
    network = FFDNet(args.data / "networks/ffdnet_gray.pt")
    layers = [TurboAMP(), TurboAMP(preset="best"), TurboAMP(denoiser=network)]
    layers.append(TurboAMP(denoiser=denoisers.Trained(network, noise_map=True)))
    names = ["block10", "block25", "dct", "lines"]
    if args.whole:
        layers, names = layers[-1:], names[:2]
    else:
        images = [x[:, 64:196, 64:196] for x in images[::2]]
    for name in names:
        pairs = [(x, build(name, x.shape[-1], args.data)) for x in images]
        scores = (
            torch.stack(
                [psnr(layer(op(x), op).clamp(0, 1)[None], x[None]) for x, op in pairs]
            ).mean()
            for layer in layers
        )
        print(f"| {name} | {' | '.join(f'{score:.2f}' for score in scores)} |", flush=True)


if __name__ == "__main__":
    main()
