"""The axes of images and readings in the solvers' terms, where all tensors are real.

Images are (B, C, H, W) with C = G T P: G channels that are measured apart, T frames or bands that
the operator couples, and P parts: two if it is complex, for each set of coil maps. Its T P planes
form a group.
Readings are (B, G, R, m): R regions of the image that are measured apart, of m rows each.
Statistics are (B, G, R, 1).
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import enlarge, identity, summed
from torch_turboamp.operators import Operator
from torch_turboamp.solvers._statistics import FLOOR, gradient_energy, with_faint_channels_raised

# So many planes are taken for channels, unless the operator says otherwise.
_MOST_COLOURS = 3


class Axes:
    """Those of one operator; without ``regional``, the whole image is one region.

    Attributes:
        area: the unknowns of a whole region. ``pixels`` (1, 1, R, 1) has those of each.
        ratio: a region's rows over its area.
        parts: the rows of a reading: two if it is complex.
        is_stack: whether the frames share a prior for stacks, rather than being channels.
    """

    def __init__(self, operator: Operator, like: Tensor, *, regional: bool) -> None:
        self.image_shape, self.complex_image = operator.image_shape, operator.complex_image
        self.shape = height, width = operator.image_shape[-2:]
        planes = math.prod(operator.image_shape[:-2])
        self.sets = operator._sets
        self.frames = planes // self.sets
        self.planes = planes * (1 + operator.complex_image)
        self.region = operator.region_shape if regional and operator.region_shape else self.shape
        self.grid = -(-height // self.region[0]), -(-width // self.region[1])
        self.regions, self.area = math.prod(self.grid), self.planes * math.prod(self.region)
        self.parts = 1 + operator.complex_measurements
        self.rows = operator.num_measurements * self.parts // self.regions
        self.ratio, self.unknowns = self.rows / self.area, self.planes * height * width
        stacked = self.frames > _MOST_COLOURS if operator.stacked is None else operator.stacked
        self.is_stack = stacked and self.frames > 1
        self.pixels = self.planes * self.sum_regions(like.new_ones(1, 1, height, width))
        self.portions = self.pixels / self.unknowns

    def stack(self, channels: int) -> tuple[int, int, int] | None:
        """(G, T, P), if a denoiser is to know."""
        layout = channels // self.planes, self.frames, self.planes // self.frames
        return layout if self.is_stack else None

    def by_frame(self, x: Tensor) -> Tensor:
        """(B, C, H, W) as (B, G, T, P, H, W)."""
        return x.unflatten(1, (-1, self.frames, self.planes // self.frames))

    def still(self, x: Tensor) -> Tensor:
        """(B, C, H, W), with the mean over the frames in each."""
        frames = self.by_frame(x)
        return frames.mean(2, keepdim=True).expand_as(frames).flatten(1, 3)

    def to_operator(self, x: Tensor) -> Tensor:
        """(B, C, H, W) as the operator's images, (B, G, ...)."""
        if self.complex_image:
            x = torch.complex(*x.unflatten(1, (-1, 2)).unbind(2))
        return x.reshape(x.shape[0], -1, *self.image_shape)

    def from_operator(self, x: Tensor) -> Tensor:
        if self.complex_image:
            x = torch.stack([x.real, x.imag], -3)
        return x.reshape(x.shape[0], -1, *self.shape)

    def to_rows(self, y: Tensor) -> Tensor:
        """Readings (B, G, M) as real rows (B, G, R, m)."""
        if self.parts == 2:
            y = torch.stack([y.real, y.imag], -1)
        return y.reshape(*y.shape[:2], self.regions, self.rows)

    def to_readings(self, z: Tensor) -> Tensor:
        z = z.flatten(2)
        return torch.complex(*z.unflatten(2, (-1, 2)).unbind(3)) if self.parts == 2 else z

    def per_row(self, values: Tensor) -> Tensor:
        """One real value for each reading (..., M), as (B or 1, 1, R, m)."""
        return values.repeat_interleave(self.parts, -1).view(-1, 1, self.regions, self.rows)

    def sum_regions(self, x: Tensor) -> Tensor:
        """(B, n, H, W) to (B, n, R, 1)."""
        if self.regions == 1:
            return x.sum((2, 3), keepdim=True)
        sums = F.avg_pool2d(x, self.region, ceil_mode=True, divisor_override=1)
        return sums.flatten(2)[..., None]

    def mean_of_regions(self, values: Tensor) -> Tensor:
        """(B, n, R, 1) to (B, n, 1, 1), by their areas."""
        if values.shape[2] == 1:
            return values
        return (values * self.portions).sum(2, keepdim=True)

    def energy(self, x: Tensor) -> Tensor:
        """The sum of squares of (B, C, H, W), as a statistic."""
        return summed(self.sum_regions(x.square()).unflatten(1, (-1, self.planes)), 2)[:, :, 0]

    def detail(self, image: Tensor) -> Tensor:
        """The mean squared gradient (B, G, 1, 1) of each measured channel."""
        energy = gradient_energy(image).unflatten(1, (-1, self.planes)).mean(2)
        return with_faint_channels_raised(energy.mean((2, 3), keepdim=True)) + FLOOR

    def per_plane(self, values: Tensor) -> Tensor:
        """(B, G, ...) to (B, C, ...)."""
        return values if self.planes == 1 else values.repeat_interleave(self.planes, 1)

    def per_pixel(self, values: Tensor) -> Tensor:
        """(B, n, R, 1) as something that broadcasts to (B, n, H, W)."""
        if values.shape[2] == 1:
            return values
        blocks = enlarge(values[..., 0].unflatten(2, self.grid), *self.region)
        return blocks[..., : self.shape[0], : self.shape[1]]

    def per_plane_matrix(self, matrix: Tensor) -> Tensor:
        """(B, G, G) to the (B, C, C) that does the same to each plane."""
        planes = identity(matrix.new_empty(self.planes, self.planes))
        return (matrix[:, :, None, :, None] * planes[:, None]).flatten(3).flatten(1, 2)
