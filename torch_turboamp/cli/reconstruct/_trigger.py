"""Finding by how many readings a detector is out of step with its patterns.

An image is mostly its coarse cosines, and the readings that those give are soon computed. Only
under the right delay are the recorded readings likely to be a mix of them.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import torch

from torch_turboamp.operators import Operator

_COSINES = 12  # along each side; more would suit fewer readings, and take longer
_MOST_READINGS = 4096
_NOISE_SHARES = np.logspace(-8, 0, 17)  # of a reading's variance, that the cosines leave over
_DECISIVE = 15  # the logarithm of the odds against every other delay


def find_delay(
    operator: Operator,
    delayed: Callable[[int], np.ndarray],
    delays: Sequence[int],
    device: torch.device,
) -> int | None:
    """The one of ``delays`` under which ``delayed(delay)``, (C, M), clearly fits best."""
    responses = _responses(operator, device)
    costs, count = {}, len(responses)
    for delay in delays:
        with suppress(ValueError):  # the readings cannot be combined in that way
            y = delayed(delay)[0, :count]
            known = np.isfinite(y)
            if known.sum() > count / 2 and y[known].any():
                costs[delay] = _cost(responses[known], y[known].astype(responses.dtype))
    if len(costs) < 2:
        return None
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    return best if count * (costs[second] - costs[best]) > _DECISIVE else None


def _responses(operator: Operator, device: torch.device) -> np.ndarray:
    """(readings, cosines), each as strong as in a photograph, and a last one for an offset."""
    down, across = (
        torch.cos(math.pi * torch.arange(min(side, _COSINES))[:, None] * places / side)
        for side in operator.image_shape
        for places in [torch.arange(side) + 0.5]
    )
    rows = []
    for number, wave in enumerate(down):
        frequencies = torch.arange(len(across)).square() + number**2
        strengths = torch.where(frequencies > 0, 1 / frequencies.sqrt(), 4)
        images = wave[:, None] * (strengths[:, None] * across)[:, None]
        with torch.no_grad():
            rows.append(operator(images.to(device))[:, :_MOST_READINGS].cpu().numpy())
    responses = np.concatenate(rows).T
    offset = np.full(len(responses), np.abs(responses[:, 0]).mean())
    return np.c_[responses, offset].astype(np.result_type(responses, float))


def _cost(responses: np.ndarray, y: np.ndarray) -> float:
    """Minus the log-likelihood of a reading, if the cosines' weights and the noise are Gaussian."""
    energies, directions = np.linalg.eigh(responses.conj().T @ responses)
    energies = energies.clip(0)
    along = np.abs(directions.conj().T @ (responses.conj().T @ y)) ** 2
    noise = _NOISE_SHARES[:, None] * energies.sum() / len(y)
    total = np.vdot(y, y).real
    misfit = (total - (along / (energies + noise)).sum(1)).clip(1e-14 * total)
    costs = np.log(misfit / len(y)) + np.log1p(energies / noise).sum(1) / len(y)
    return float(costs.min() / 2)
