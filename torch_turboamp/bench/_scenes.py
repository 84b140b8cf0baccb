"""Scenes that are not photographs, with the noise of counted photons as well."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torch_turboamp.bench._methods import Method
from torch_turboamp.bench._samples import photograph, square
from torch_turboamp.bench._sensing import parse_operators
from torch_turboamp.bench.metrics import nmse_db
from torch_turboamp.catalogue.noise import add_noise, count_photons

# From this side on, the solver takes the paths that it takes for large images.
LEAST_SIDE = 64
RATIO, SNR_DB = 0.3, 25.0


def drawn_scenes(side: int, seed: int) -> dict[str, Tensor]:
    """Each (1, side, side), in [0, 1]."""
    random = np.random.RandomState(seed)
    down, across = np.mgrid[:side, :side] / side

    def points(count: int) -> np.ndarray:
        image = np.zeros((side, side))
        image[tuple(random.randint(2, side - 2, (2, count)))] = random.uniform(0.2, 1, count)
        return image

    def disc(radius: float) -> np.ndarray:
        row, column = random.uniform(0.2, 0.8, 2)
        return np.hypot(down - row, across - column) < radius

    shapes = np.zeros((side, side))
    for radius in np.linspace(0.3, 0.08, 6):
        shapes[disc(radius)] = random.uniform(0.2, 1)
    scenes = {
        "points": points(side**2 // 150),
        "spots": ndimage.gaussian_filter(points(side**2 // 300), 1.2),
        "shapes": shapes,
        "lamp": disc(0.07) + 0.005 * square(photograph(), side)[0].numpy(),
    }
    return {
        name: torch.tensor(x / x.max(), dtype=torch.float32)[None] for name, x in scenes.items()
    }


@torch.no_grad()
def trials(
    side: int, methods: Sequence[Method], operators: Sequence[str], seed: int, device: torch.device
) -> Iterator[dict[str, Any]]:
    """A row for each operator, noise, method and scene, with the minimum-norm solution's error."""
    scenes = drawn_scenes(max(side, LEAST_SIDE), seed)
    for sensing in parse_operators(operators, [RATIO], None, seed):
        x = torch.stack([sensing.scene(image) for image in scenes.values()]).to(device)
        op = sensing.build(sensing.shape(scenes["points"])).to(device)
        y = op(x)
        readings = {"exact": add_noise(y, None), f"{SNR_DB:g} dB": add_noise(y, SNR_DB, seed)}
        if not y.is_complex() and y.min() > -1e-4 * y.max():
            readings["photons"] = count_photons(y, SNR_DB, seed)
        for method in methods:
            solver = method.build(op, method.spec, device)
            for noise, (noisy, variance) in readings.items():
                outcome = solver(noisy, variance)
                errors, plain = (nmse_db(z, x) for z in (outcome.image, op.pseudo_inverse(noisy)))
                for index, name in enumerate(scenes):
                    said = outcome.diagnostics(index, outcome.image[index] - x[index])
                    yield {
                        "case": f"{sensing.label}, {noise}",
                        "image": name,
                        "method": method.label,
                        "nmse_db": errors[index].item(),
                        "min_norm_nmse_db": plain[index].item(),
                        "mse_prediction_db": said["mse_prediction_db"],
                        "status": said["status"],
                    }
