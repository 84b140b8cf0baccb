"""Radial MRI: a few golden-angle spokes from four coils, whose maps are found from the samples."""

import argparse
import math

import pywt.data
import torch
import torch.nn.functional as F

from torch_turboamp import TurboAMP, operators
from torch_turboamp.bench.metrics import psnr


def radial_trajectory(side, spokes):
    """(spokes, 2 * side, 2) in cycles per pixel, a golden angle apart."""
    angles = torch.arange(spokes) * math.pi * (math.sqrt(5) - 1) / 2
    radii = torch.arange(-side, side) / (2 * side)
    return torch.stack([angles.sin(), angles.cos()], 1)[:, None] * radii[:, None]


def coil_maps(side):
    """(4, side, side), of wires around the image."""
    line = torch.linspace(-1, 1, side)
    fields = 1 / (line + 1j * line[:, None] - 2 * torch.tensor([1, 1j, -1, -1j])[:, None, None])
    return fields / fields.norm(dim=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=96)
    parser.add_argument("--spokes", type=int, default=24)
    args = parser.parse_args()

    shape = args.side, args.side
    image = F.interpolate(torch.tensor(pywt.data.camera())[None, None] / 255, shape, mode="area")
    trajectory = radial_trajectory(args.side, args.spokes)
    scanner = operators.NonCartesian(trajectory, shape, coil_maps(args.side))
    samples = scanner(image).view(4, args.spokes, -1)
    generator = torch.Generator().manual_seed(0)
    samples += 0.002 * torch.randn(samples.shape, dtype=samples.dtype, generator=generator)

    op, y = operators.NonCartesian.calibrate(samples, trajectory, shape)
    with torch.no_grad():
        for name, method in ("least squares", op.pseudo_inverse), ("Turbo-AMP", TurboAMP(op)):
            print(f"{name}: {psnr(method(y).abs(), image).item():.2f} dB")


if __name__ == "__main__":
    main()
