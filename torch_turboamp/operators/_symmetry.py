"""Views that differ by a quarter turn or a mirror share their weights, on a turned image.

Evenly spaced views then need up to an eighth of the memory, and are several times faster.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_turboamp._tensors import Function
from torch_turboamp.operators._projector import Beam, Views, keep, project, project_back

# Angles count as equal within so many degrees, which is a few roundings in float32.
_SAME = 1e-4
# Views are shared if that leaves this share of them, and this multiple of the arithmetic, at most.
_FEWER, _MORE_WORK = 0.6, 2.2


class _Shared(NamedTuple):
    runs: list[Views]  # of the distinct views
    moves: list[tuple[int, bool]]  # clockwise quarter turns of the image, then whether it flips
    places: Tensor  # of each view, among the distinct ones of each move in turn

    def forward(self, x: Tensor) -> Tensor:
        beam = self.runs[0].beam
        turned = (
            (x.unflatten(1, beam.shape).rot90(-turns, (1, 2)), flips) for turns, flips in self.moves
        )
        images = torch.stack([image.flip(1) if flips else image for image, flips in turned], 1)
        views = project(self.runs, images.flatten(0, 1).flatten(1)).unflatten(1, (-1, beam.bins))
        views = views.unflatten(0, images.shape[:2]).flatten(1, 2)
        return views.index_select(1, self.places).flatten(1)

    def adjoint(self, y: Tensor) -> Tensor:
        beam, count = self.runs[0].beam, len(self.moves)
        distinct = sum(len(run.angles) for run in self.runs)
        views = y.new_zeros(len(y), count * distinct, beam.bins)
        views.index_add_(1, self.places, y.unflatten(1, (-1, beam.bins)))
        images = project_back(self.runs, views.view(len(y) * count, distinct * beam.bins))
        parts = images.reshape(len(y), count, *beam.shape).unbind(1)
        moved = zip(parts, self.moves, strict=True)
        back = [(x.flip(1) if flips else x).rot90(turns, (1, 2)) for x, (turns, flips) in moved]
        return torch.stack(back).sum(0).flatten(1)


def kept_maps(beam: Beam, angles: Tensor, axis: Tensor) -> tuple[Function, Function]:
    """The map of flattened images (B, H * W) and its adjoint, with their weights kept."""
    degrees = angles.cpu().numpy().astype(float)
    # A fan's mirror image would have its axis on the other side.
    turns = np.floor((degrees + (0 if beam.source_distance else 45) + _SAME / 2) / 90)
    rest = degrees - 90 * turns
    codes, move = np.unique(2 * (turns % 4).astype(int) + (rest < -_SAME), return_inverse=True)
    ordered = np.sort(abs(rest))
    distinct = ordered[np.diff(ordered, prepend=-1) > _SAME]
    view = np.searchsorted(distinct, abs(rest), side="right") - 1
    pays = len(distinct) <= min(_FEWER, _MORE_WORK / len(codes)) * len(degrees)
    if not pays or beam.shape[0] != beam.shape[1]:
        runs = keep(beam, angles, axis)
        return partial(project, runs), partial(project_back, runs)
    shared = _Shared(
        keep(beam, angles.new_tensor(distinct), axis),
        [(code // 2, bool(code % 2)) for code in codes.tolist()],
        torch.tensor(move * len(distinct) + view, device=angles.device),
    )
    return shared.forward, shared.adjoint
