"""A start from the user's estimate.

Its residual cannot show its error, since it may have been fitted to the same readings. So its
error is judged from the estimate itself too.
"""

from torch import Tensor

from torch_turboamp.solvers._statistics import (
    FLOOR,
    TINY,
    centred,
    gradient_energy,
    laplacian,
    local_mean,
    mean_square,
    phase_in,
    total,
)
from torch_turboamp.solvers.linear import Point
from torch_turboamp.solvers.problem import Data, FlatFit, System, first_fit, fit_flat

# An estimate is all aliasing once its typical squared gradient is this multiple of its variance.
# White noise has about three.
_WHITE = 1.5
# A good estimate's error over its typical squared gradient, at a ratio of one. Less keeps more of
# the estimate, and lets message passing underrate its error.
_ERROR = 0.3
# Curvature beyond this multiple of the typical gradient is an edge, and no error.
_EDGE = 2.0
# Over squares of this side, a good estimate is like the smoothest fit everywhere, and one with an
# empty hole is not. Larger ones miss smaller holes. The fourth power counts, to heed a lone one.
_COARSE = 7


def _believed(system: System, data: Data) -> Tensor:
    """The multiple of the start, from 0 to 1, that explains the readings; less if it is white."""
    start = data.start
    assert start is not None
    ours, theirs = (
        fit_flat(system, data.flat, z).rest for z in (system.forward(start, data), data.y)
    )
    multiple = (total(ours * theirs) / (total(ours.square()) + TINY)).clamp(0, 1)
    roughness = _slopes(start).mean((1, 2, 3), True).square() / (
        mean_square(centred(start)) + FLOOR
    )
    return start * multiple * (1 - phase_in(roughness, _WHITE))


def first_message(system: System, data: Data, offset: bool | None) -> FlatFit:
    """Flat planes; and any start, less the measured part of its finest detail.

    Message passing needs an error that is as large where it is measured as where it is not. A fit
    has put that part into the finest detail, so this nearly undoes the fit.
    """
    if data.start is None:
        return first_fit(system, data, offset)
    start, ratio = _believed(system, data), system.ratio
    slope = system.sum_regions(_slopes(start)).unflatten(1, (-1, system.planes)).sum(2)
    slope = slope / system.pixels
    edge = _EDGE * system.per_pixel(system.per_plane(slope))
    fine = system.forward(laplacian(start).clamp(-edge, edge), data)
    fine = fine * (fine.square().mean(3, keepdim=True) + FLOOR).rsqrt()
    deviation = slope * (_ERROR * max(0, 1 - ratio) / ratio**0.5) ** 0.5
    start = start - system.adjoint(fine * deviation, data)
    return first_fit(system, data._replace(start=start), offset)


def beside_smooth_fit(
    system: System, data: Data, smooth: Tensor, noise: Tensor
) -> tuple[Point, Tensor]:
    """The start with the level that it lacks, and the variance (B, 1, 1, 1) of its error."""
    image, misfit, _ = first_fit(system, data._replace(start=_believed(system, data)), False)
    distance = (mean_square(local_mean(image - smooth, _COARSE).square()) + TINY).sqrt()
    return Point(image, misfit), distance.maximum(data.rows.mean_square(misfit) - noise)


def _slopes(image: Tensor) -> Tensor:
    return (gradient_energy(image) + FLOOR).sqrt()
