"""Gradients of long runs, warm starts, and batches with an operator for each image."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from torch_turboamp import TurboAMP, bench, operators
from torch_turboamp.bench._resources import count_as_on_a_gpu
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.catalogue.spec import OperatorSpec

NAMES = "dct", "block", "fourier", "mask", "multicoil", "blur", "snapshot"


def problem(name: str, x: Tensor, seed: int = 0) -> tuple[operators.Operator, Tensor]:
    x = torch.stack([x.roll(t // 2, -1) for t in range(8)], 2) if name == "snapshot" else x
    if name == "block":
        return operators.Block(torch.randn(16, 64), x.shape[2:], 8), x
    return OperatorSpec(name, tuple(x.shape[2:]), 0.25, seed).build(), x


def growth(name: str, x: Tensor) -> str:
    """Of the gradient of the log error to y, from 10 to 60 iterations."""
    (op, x), sizes = problem(name, x), []
    for count in 10, 60:
        y = op(x).requires_grad_()
        error = (TurboAMP(op, iterations=count)(y) - x).abs().square().flatten(1).mean(1)
        sizes.append(torch.autograd.grad(error.log().sum(), y)[0].flatten(1).norm(dim=1))
    ratios = sizes[1] / sizes[0]
    return f"{ratios.median():.1f}, {ratios.max():.1f}"


@torch.no_grad()
def savings(name: str, x: Tensor) -> str:
    """The share of the iterations that a start from the result saves, and its change in PSNR."""
    op, x = problem(name, x)
    layer, y = TurboAMP(op), op(x)
    y = add_noise(y, 35)[0]
    cold = layer.solve(y)
    warm = layer.solve(y, x0=cold.image)
    gain = (psnr(warm.image.abs(), x) - psnr(cold.image.abs(), x)).mean()
    return f"{1 - warm.iterations.sum() / cold.iterations.sum():.0%}, {gain:+.2f} dB"


@torch.no_grad()
def operations(name: str, x: Tensor) -> str:
    """With an operator for each image, over those with one for all."""
    members, counts = [problem(name, x, seed)[0] for seed in range(len(x))], []
    for op in operators.batched(members), members[0]:
        layer, y = TurboAMP(op, iterations=10), op(problem(name, x)[1])
        layer(y)
        with count_as_on_a_gpu() as counter:
            layer(y)
        counts.append(counter.count)
    return f"{counts[0] / counts[1]:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the MSRC folder")
    folder = parser.parse_args().data
    small, large = (
        torch.stack(list(bench.load_images(folder, every=37, grey=True, resize=side).values()))
        for side in (32, 96)
    )
    torch.manual_seed(0)
    for name in NAMES:
        cells = growth(name, small), savings(name, large), operations(name, small)
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
