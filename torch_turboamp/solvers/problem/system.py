"""The measurement model in the solvers' terms: real tensors, unit scale and white noise.

Images are (B, C, H, W) with C = G P: G measured channels, of P planes each that the operator
couples (real and imaginary parts, say). Measurements are (B, G, R, m): R regions of the image
that are measured apart. Statistics are (B, G, R, 1).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import enlarge, identity, signs, summed, uniform
from torch_turboamp.operators import LinearMaps, Operator

# The least variance that a solver believes in, relative to the image's mean square. It lies well
# above float32 rounding, so that rounding is never taken for structure.
FLOOR = 1e-11
# Keeps a quotient finite, and is too small to change any other.
TINY = 1e-20
# Rows count as orthogonal if a probe shows no more cross-talk than rounding would.
_CROSS_TALK = 1e-5


class Nuisances(NamedTuple):
    """Tables for fitting flat images and an offset; K = 2 for complex readings, else 1."""

    dual: Tensor  # (B, P, R, m), takes a residual to the level of each flat plane
    ones: Tensor  # (B, K, R, m), a unit offset
    lift: Tensor  # the same, less what flat planes explain of it
    lift_level: Tensor  # (B, K, P, R, 1), those planes
    lift_energy: Tensor  # (B, 1, K)


class Spectrum(NamedTuple):
    """Tables for orthogonal rows. Where all rows are alike, one entry stands for the m."""

    gram: Tensor  # (B, 1, R, m), the energy of each row with its weight
    powers: Tensor  # (B, 1, R, 3, m), the 0th to 2nd of that, times the row's degrees of freedom


class Data(NamedTuple):
    """The measurements of a batch, and the way back to the user's units."""

    y: Tensor
    weights: Tensor  # on the rows, (B, 1, R, m) or (B, 1, 1, 1)
    noise: Tensor | None  # the given variance, (B, 1, 1, 1)
    rotation: Tensor  # (B, C, C), to the user's channels
    scale: Tensor  # (B, 1, 1), to the user's units; zero for all-zero measurements
    basis: Tensor  # (B, C, C), both in one, with a scale of one in the place of zero
    response: Tensor  # (B, P, R, m), to each flat plane
    nuisances: Nuisances
    spectrum: Spectrum | None
    contrast: Tensor  # (B, 1, 1, 1), the mean square of what flat images leave of y
    readings: Tensor  # (B, 1, M), the first channel as the user gave it, with a peak near one


def inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def total(x: Tensor) -> Tensor:
    """The sum over each image, (B, 1, 1, 1)."""
    return summed(x, 1, 2, 3)


def mean_square(x: Tensor) -> Tensor:
    """Of each image, (B, 1, 1, 1)."""
    rows = torch.linalg.vector_norm(x, dim=3, keepdim=True)  # in one pass over the image
    return rows.square().mean((1, 2, 3), keepdim=True) / x.shape[3]


def ramp(x: Tensor, ends: tuple[float, float]) -> Tensor:
    """0 up to the first of ``ends``, 1 from the second, and linear between."""
    return ((x - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)


class System:
    """An operator, set up for one solve.

    Args:
        orthogonal: use the operator's factorisation, if it has one.
        uneven_noise: each measurement has a noise variance of its own.
        fixed_length: inner loops may not ask the device whether they are done.
        iid_energy: take the operator for an i.i.d. matrix whose rows have this energy about
            their means.

    Attributes:
        gram: the diagonal of A A^T if the rows are orthogonal, else None.
        even_rows: whether the operator has declared one value for all of that diagonal.
        share: each row's degrees of freedom: 1, a half if it has a twin, 0 if it is only padding.
        area: the unknowns of a whole region; ``pixels`` has those of each, and ``portions`` their
            shares of the image.
        learned: whether gradients must reach the operator.
    """

    def __init__(
        self,
        operator: Operator,
        like: Tensor,
        *,
        orthogonal: bool,
        uneven_noise: bool = False,
        fixed_length: bool = False,
        iid_energy: Tensor | None = None,
    ) -> None:
        self.operator, self.fixed_length, self.iid = operator, fixed_length, iid_energy is not None
        self.maps = (operator.orthogonal_maps if orthogonal else operator.linear_maps)(like.dtype)
        self.maps = _left_preconditioned(self.maps)
        if uneven_noise and self.maps.rotate:  # a rotation would correlate the noise
            self.maps = operator.linear_maps(like.dtype)
        self.shape = height, width = operator.image_shape[-2:]
        self.planes = math.prod(operator.image_shape[:-2]) * (1 + operator.complex_image)
        self.region = operator.region_shape if orthogonal and operator.region_shape else self.shape
        self.grid = -(-height // self.region[0]), -(-width // self.region[1])
        self.regions = math.prod(self.grid)
        self.area = self.planes * math.prod(self.region)
        self.parts = 1 + operator.complex_measurements
        self.rows = operator.num_measurements * self.parts // self.regions

        ones = like.new_ones(1, 1, height, width)
        self.pixels = self.planes * self.sum_regions(ones)
        self.portions = self.pixels / self.pixels.sum()
        planes = torch.eye(self.planes, dtype=like.dtype, device=like.device)[..., None, None]
        self.flat_response = torch.cat([self.measure(p[None] * ones)[0] for p in planes])
        self.gram: Tensor | None = None
        self.learned = self.maps.learned
        self.even_rows = self.maps.gram is not None and self.maps.gram.numel() == 1
        if iid_energy is not None:
            self.row_energy, self.share = iid_energy, like.new_ones(1, 1, 1, self.rows)
        elif self.maps.gram is None:
            self._probe_rows(like, seek_orthogonal=orthogonal)
        else:
            self.gram = self._per_row(self.maps.gram)
            self.row_energy = self.gram.mean()
            freedom = self.maps.freedom
            self.share = self._per_row(
                like.new_ones(()) if freedom is None else freedom / self.parts
            )
        self.probe = signs((1, 1, self.regions, self.rows), like, stream=2) * self.share.sqrt()

    def _probe_rows(self, like: Tensor, *, seek_orthogonal: bool) -> None:
        """Find what the operator did not declare."""
        response = self.measure(signs((2, self.planes, *self.shape), like))
        # Zero-filled measurements have rows that observe nothing, not even noise.
        self.share = (self.measure(noise_images(1, self.planes, self.shape, like)) != 0).to(
            like.dtype
        )
        self.row_energy = response.square().mean() / self.share.mean()
        if not seek_orthogonal or self.regions > 1:
            return
        probes = signs(response.shape, like, stream=1)
        # Functions can change unseen, so the verdict is renewed wherever values can be read.
        verdict: list[bool] = self.operator.last_cached("orthogonal") or [False]
        if can_read(response) or verdict[0]:
            first, second = (self.measure(self.project_back(probes)) * probes).split(1)
            if can_read(response):
                verdict = self.operator.cached("orthogonal", lambda: [False])
                verdict[0] = bool((first - second).norm() < _CROSS_TALK * first.norm())
            if verdict[0]:
                self.gram, self.learned = first.clamp_min(0), first.requires_grad
                self.row_energy = self.gram.mean() / self.share.mean()

    @property
    def ratio(self) -> float:
        """A region's rows over its pixels."""
        return self.rows / self.area

    def can_skip(self, weights: Tensor) -> bool:
        """Whether work that has these weights can be seen to count for nothing."""
        return not self.fixed_length and can_read(weights) and not weights.any()

    def forward(self, x: Tensor, data: Data) -> Tensor:
        return self.measure(x) * data.weights

    def residual(self, x: Tensor, data: Data) -> Tensor:
        """y - A x."""
        return torch.addcmul(data.y, self.measure(x), data.weights, value=-1)

    def adjoint(self, z: Tensor, data: Data) -> Tensor:
        return self.project_back(z * data.weights)

    def measure(self, x: Tensor) -> Tensor:
        """A x, with no weights."""
        return self.to_rows(self.maps.forward(self.to_operator(x)))

    def project_back(self, z: Tensor) -> Tensor:
        """A^T z, with no weights."""
        x = self.maps.adjoint(self.to_readings(z))
        if self.operator.complex_image:
            x = torch.stack([x.real, x.imag], -3)
        return x.reshape(len(z), -1, *self.shape)

    def to_operator(self, x: Tensor) -> Tensor:
        """(B, C, H, W) as the operator's images, (B, G, ...)."""
        if self.operator.complex_image:
            x = torch.complex(*x.unflatten(1, (-1, 2)).unbind(2))
        return x.reshape(len(x), -1, *self.operator.image_shape)

    def to_rows(self, y: Tensor) -> Tensor:
        """Readings (B, G, M) as real rows (B, G, R, m)."""
        if self.parts == 2:
            y = torch.stack([y.real, y.imag], -1)
        return y.reshape(*y.shape[:2], self.regions, self.rows)

    def to_readings(self, z: Tensor) -> Tensor:
        z = z.flatten(2)
        return torch.complex(*z.unflatten(2, (-1, 2)).unbind(3)) if self.parts == 2 else z

    def rotate(self, y: Tensor) -> Tensor:
        """The user's readings as the rows that the solver works on."""
        return self.to_rows(self.maps.rotate(y) if self.maps.rotate else y)

    def as_read(self, z: Tensor) -> Tensor:
        """Rows in the basis of the user's readings, where an instrument's faults are local."""
        back = self.maps.rotate_back
        return z if back is None else self.to_rows(back(self.to_readings(z)))

    def sum_regions(self, x: Tensor) -> Tensor:
        """(B, n, H, W) to (B, n, R, 1)."""
        if self.regions == 1:
            return x.sum((2, 3), keepdim=True)
        sums = F.avg_pool2d(x, self.region, ceil_mode=True, divisor_override=1)
        return sums.flatten(2)[..., None]

    def energy(self, x: Tensor) -> Tensor:
        """The sum of squares of (B, C, H, W), as a statistic."""
        return summed(self.sum_regions(x.square()).unflatten(1, (-1, self.planes)), 2)[:, :, 0]

    def spread(self, values: Tensor) -> Tensor:
        """(B, n, R, 1) as something that broadcasts to (B, n, H, W)."""
        if values.shape[2] == 1:
            return values
        blocks = enlarge(values[..., 0].unflatten(2, self.grid), *self.region)
        return blocks[..., : self.shape[0], : self.shape[1]]

    def per_plane(self, values: Tensor) -> Tensor:
        """(B, G, ...) to (B, C, ...)."""
        return values if self.planes == 1 else values.repeat_interleave(self.planes, 1)

    def per_plane_matrix(self, matrix: Tensor) -> Tensor:
        """(B, G, G) to the (B, C, C) that does the same to each plane."""
        planes = identity(matrix.new_empty(self.planes, self.planes))
        return (matrix[:, :, None, :, None] * planes[:, None]).flatten(3).flatten(1, 2)

    def stack(self, channels: int) -> tuple[int, int, int] | None:
        """What a denoiser is told of the layout of its channels."""
        # Where most is measured, each plane is better served by a prior of its own.
        measured = self.rows * self.regions / (self.planes * math.prod(self.shape))
        if len(self.operator.image_shape) < 3 or 2 * measured > 1:
            return None
        frames = math.prod(self.operator.image_shape[:-2])
        return channels // self.planes, frames, self.planes // frames

    def _per_row(self, values: Tensor) -> Tensor:
        values = values.expand(self.regions * self.rows // self.parts)
        return values.repeat_interleave(self.parts).view(1, 1, self.regions, self.rows)


def _left_preconditioned(maps: LinearMaps) -> LinearMaps:
    """Tempering is so near to the identity that its rows pass for the user's readings."""
    temper = maps.temper
    if temper is None:
        return maps
    return replace(
        maps,
        forward=lambda x: temper(maps.forward(x)),
        adjoint=lambda y: maps.adjoint(temper(y)),
        rotate=temper,
    )


def noise_images(count: int, planes: int, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Fixed white noise of unit variance, in so many values that sums of it do not cancel."""
    return uniform((count, planes, *shape), like) * math.sqrt(3)
