"""The strip projector: each reading is the mean line integral over its bin, of square pixels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_turboamp.operators._sparse import csr

# Weights are computed for runs of views that have about this many, and kept in matrices of the
# second size. More of either takes fewer operations, and more scratch memory.
_RUN, _KEPT_RUN = 2**20, 2**24
# So many weights are kept, at 16 bytes each in float32. Any others are computed in each product,
# which is tens of times slower.
MOST_KEPT = 2**28
# In bins. A shadow's sloping sides are at least this wide, since the weights divide by that.
_LEAST_SLOPE = 1e-4
# An image whose size we choose ends this share of the way to the source. Nearer, shadows are wide.
_NEAREST = 0.8


class Beam(NamedTuple):
    """All of the geometry but the angles and the axis. Its lengths are in one unit."""

    shape: tuple[int, int]
    bins: int
    source_distance: float | None
    detector_distance: float
    pixel_size: float
    bin_size: float

    @property
    def radius(self) -> float:
        """From the axis to the image's corners."""
        return self.pixel_size * math.hypot(*self.shape) / 2

    @property
    def magnification(self) -> float:
        """Of what lies on the axis."""
        return 1 + self.detector_distance / self.source_distance if self.source_distance else 1

    @property
    def span(self) -> int:
        """The most bins that one pixel's shadow touches."""
        width = math.sqrt(2) * self.pixel_size * self.magnification / self.bin_size
        if self.source_distance:
            near = self.radius / self.source_distance
            width /= (1 - near) * math.sqrt(1 - near**2)
        return min(self.bins, math.ceil(width + _LEAST_SLOPE) + 1)

    def clear_of_source(self, side: int) -> int:
        """That of a square image, or less if its corners would come near the source."""
        if self.source_distance is None:
            return side
        most = _NEAREST * math.sqrt(2) * self.source_distance / self.pixel_size
        return max(1, min(side, int(most)))

    def runs(self, angles: Tensor, axis: Tensor, weights: int = _RUN) -> list["Views"]:
        count = max(1, weights // (self.span * math.prod(self.shape)))
        return [Views(self, part, axis) for part in angles.split(count)]


class Views(NamedTuple):
    """A run of views, which maps flattened images (B, H * W) to readings (B, views * bins)."""

    beam: Beam
    angles: Tensor
    axis: Tensor
    matrices: tuple[Tensor, Tensor] | None = None  # the map and its transpose, if they are kept

    @property
    def size(self) -> int:
        return self.angles.shape[0] * self.beam.bins

    def forward(self, x: Tensor) -> Tensor:
        if self.matrices:
            return _multiply(self.matrices[0], x)
        rows, weights = self._entries()
        terms = (x[:, None] * weights).flatten(1)
        return x.new_zeros(x.shape[0], self.size).index_add(1, rows.flatten().long(), terms)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.matrices:
            return _multiply(self.matrices[1], y)
        rows, weights = self._entries()
        readings = y.gather(1, rows.flatten().long().expand(y.shape[0], -1))
        return (readings.unflatten(1, rows.shape) * weights).sum(1)

    def kept(self) -> "Views":
        """The same, with its weights as sparse matrices. SciPy transposes them with no sort."""
        parts = [run._matrix() for run in self.beam.runs(self.angles, self.axis)]
        matrix, device = scipy.sparse.vstack(parts, "csr"), self.angles.device
        return self._replace(matrices=(_on(device, matrix), _on(device, matrix.T.tocsr())))

    def _matrix(self) -> scipy.sparse.csr_array:
        rows, weights = (table.T.flatten().cpu().numpy() for table in self._entries())
        pixels = math.prod(self.beam.shape)
        starts = np.arange(0, len(rows) + 1, len(rows) // pixels, dtype=rows.dtype)
        matrix = scipy.sparse.csc_array((weights, rows, starts), (self.size, pixels))
        matrix.eliminate_zeros()
        return matrix.tocsr()

    def _entries(self) -> tuple[Tensor, Tensor]:
        """The readings that each pixel adds to, and its weights in them: (views * span, H * W).

        A square's shadow is a trapezium, the convolution of the shadows of two of its sides.
        """
        beam, span, device = self.beam, self.beam.span, self.angles.device
        centre, scale, *sides = self._shadows()
        first, second = (side.abs() * (scale * beam.pixel_size) for side in sides)
        wide, slope = first.maximum(second), first.minimum(second).clamp_min(_LEAST_SLOPE)
        end, flat = (wide + slope) / 2, (wide - slope) / 2
        start = (centre - end).detach().floor().clamp(0, beam.bins - span)
        steps = torch.arange(span + 1, dtype=torch.int32, device=device)[:, None]
        edges = (start - centre + steps).clamp(-end, end)
        sloping = edges - edges.clamp(-flat, flat)
        area = edges.addcmul(sloping * sloping.abs(), -0.5 / slope)
        weights = area.diff(dim=1) * (scale * beam.pixel_size**2 / wide)
        views = torch.arange(0, self.size, beam.bins, dtype=torch.int32, device=device)
        rows = start.int() + (views[:, None, None] + steps.narrow(0, 0, span))
        return rows.flatten(0, 1), weights.flatten(0, 1)

    def _shadows(self) -> tuple[Tensor, Tensor | float, Tensor, Tensor]:
        """Of each pixel, as (views, 1, H * W) or broadcast to that.

        Where its centre lands, in bins from the detector's edge; the bins for a unit of length
        across its ray; and the two components of that direction.
        """
        beam, radians = self.beam, self.angles.view(-1, 1, 1) * (math.pi / 180)
        down, right = (
            (torch.arange(n, dtype=radians.dtype, device=radians.device) - (n - 1) / 2)
            * beam.pixel_size
            for n in beam.shape
        )
        cosine, sine, origin = radians.cos(), radians.sin(), self.axis + beam.bins / 2
        across = (right * cosine - down[:, None] * sine).flatten(1)[:, None]
        if beam.source_distance is None:
            return across / beam.bin_size + origin, 1 / beam.bin_size, cosine, sine
        depth = (beam.source_distance - right * sine - down[:, None] * cosine).flatten(1)[:, None]
        zoom = (beam.source_distance + beam.detector_distance) / beam.bin_size / depth
        tangent = across / depth
        secant = (1 + tangent.square()).sqrt()
        normal = (cosine + tangent * sine) / secant, (sine - tangent * cosine) / secant
        return across * zoom + origin, zoom * secant, *normal


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """Reading so large a matrix takes the time, so even two images share one pass."""
    return (matrix @ x[0].contiguous())[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T


def _on(device: torch.device, matrix: scipy.sparse.csr_array) -> Tensor:
    arrays = matrix.indptr, matrix.indices, matrix.data
    starts, columns, values = (torch.from_numpy(array).to(device) for array in arrays)
    return csr(starts, columns, values, matrix.shape)


def keep(beam: Beam, angles: Tensor, axis: Tensor) -> list[Views]:
    """The runs of these views, with the weights of as many as there is room for."""
    runs, room = list[Views](), MOST_KEPT
    for run in beam.runs(angles, axis, _KEPT_RUN):
        runs += [run.kept()] if room > 0 else beam.runs(run.angles, axis)
        room -= matrices[0].values().numel() if (matrices := runs[-1].matrices) else 0
    return runs


def project(runs: Sequence[Views], x: Tensor) -> Tensor:
    x = x.T.contiguous().T if runs[0].matrices else x  # once, for all runs
    return torch.cat([run.forward(x) for run in runs], 1)


def project_back(runs: Sequence[Views], y: Tensor) -> Tensor:
    parts = y.split([run.size for run in runs], 1)
    image = runs[0].adjoint(parts[0])
    for run, part in zip(runs[1:], parts[1:], strict=True):
        image = image + run.adjoint(part)
    return image
