"""The non-uniform FFT: torchkbnufft's interpolation weights, applied as a sparse matrix.

The library's own transforms take over ten times as long on a CPU.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import Function
from torch_turboamp.operators._arrays import fft

# A sample is interpolated from so many points along each side of a grid that is this much finer
# than the image's. More of either is closer and slower. The error is about 2e-4.
_TAPS, _OVERSAMPLING = 6, 4 / 3

_Matrix = tuple[Tensor, ...]  # its entries, their columns, and where each row starts among them


class Gridding(NamedTuple):
    """The orthonormal Fourier transform (..., H, W) to (..., n), with the origin at the centre."""

    gains: Tensor  # (H, W), which undo the interpolation's roll-off
    # The matrix (n, grid points) by sample: its entries, their points, and where each row starts.
    sample_weights: Tensor
    sample_points: Tensor
    sample_starts: Tensor
    # The same by grid point.
    point_weights: Tensor
    point_samples: Tensor
    point_starts: Tensor

    @classmethod
    def of(cls, points: Tensor, shape: tuple[int, ...]) -> "Gridding":
        """For frequencies (n, 2) in cycles per pixel."""
        frequencies, (height, width) = points.detach().cpu().double().T, _grid(shape)
        (rows, down, row_gains), (columns, across, column_gains) = map(_axis, frequencies, shape)
        index = torch.int32 if len(points) * _TAPS**2 < 2**31 else torch.int64
        weights = (down[:, :, None] * across[:, None]).flatten()
        places = (rows[:, :, None] * width + columns[:, None]).flatten().to(index)
        by_point, order = places.sort(stable=True)
        tables = cls(
            torch.outer(row_gains, column_gains),
            weights,
            places,
            torch.arange(len(points), dtype=index, device="cpu") * _TAPS**2,
            weights[order],
            (order // _TAPS**2).to(index),
            torch.searchsorted(by_point, torch.arange(height * width, device="cpu")).to(index),
        )
        return cls(*(table.to(points.device) for table in tables))

    def to(self, dtype: torch.dtype) -> "Gridding":
        return Gridding(*(x.to(dtype) if x.is_floating_point() else x for x in self))

    def forward(self, x: Tensor) -> Tensor:
        """Of images that have been multiplied by the ``gains``."""
        spectra = fft(torch.fft.fft2, F.pad(x, self._margins()))
        return _complex_product(spectra.flatten(-2), self[1:4], self[4:])

    def adjoint(self, y: Tensor) -> Tensor:
        """Images that are still to be multiplied by the ``gains``."""
        (height, width), (left, _, top, _) = self.gains.shape, self._margins()
        spectra = _complex_product(y, self[4:], self[1:4]).unflatten(-1, _grid((height, width)))
        images = fft(torch.fft.ifft2, spectra, norm="forward")
        return images.narrow(-2, top, height).narrow(-1, left, width)

    def moved(self, moves: Tensor) -> tuple[Function, Function]:
        """``forward`` and ``adjoint`` to first order in ``moves`` (n, 2) of the frequencies."""
        pixels = (torch.arange(n, device=moves.device) - n // 2 for n in self.gains.shape)
        slopes = -2j * math.pi * torch.stack(torch.meshgrid(*pixels, indexing="ij")).to(moves.dtype)

        def forward(x: Tensor) -> Tensor:
            return self.forward(x) + (self.forward(x.unsqueeze(-3) * slopes) * moves.T).sum(-2)

        def adjoint(y: Tensor) -> Tensor:
            return self.adjoint(y) - (self.adjoint(y.unsqueeze(-2) * moves.T) * slopes).sum(-3)

        return forward, adjoint

    def density(self) -> Tensor:
        """(n,), the samples per cell of the image's own k-space grid, around each sample."""
        ones = self.gains.new_ones(self.sample_starts.shape[0], 1)
        spread = _product(ones, self.point_weights.abs(), *self[5:])
        nearby = _product(spread, self.sample_weights.abs(), *self[2:4])
        area = self.sample_weights.abs().sum() / ones.shape[0]
        return nearby.flatten() * (spread.shape[0] / self.gains.numel() / area**2)

    def _margins(self) -> tuple[int, ...]:
        """As ``pad`` takes them. They put the image's origin at the middle of the grid."""
        pairs = zip(_grid(self.gains.shape), self.gains.shape, strict=True)
        down, across = ((g // 2 - n // 2, g // 2 - n + n // 2) for g, n in pairs)
        return *across, *down


def point_spread(back: Function, points: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The real spectrum (2H, 2W) of the convolution that A^H A is, for :func:`convolve`.

    ``back`` is A^H for frequencies ``points`` (n, 2), with any real weights on the samples. A phase
    ramp moves its field of view onto each quarter of the kernel.
    """
    down, across = (
        torch.stack([k * (side // 2), k * (side // 2 - side)])
        for k, side in zip(points.unbind(1), shape, strict=True)
    )
    quarters = back(torch.exp(2j * math.pi * (down[:, None] + across)))
    kernel = quarters.transpose(1, 2).reshape(2 * shape[0], 2 * shape[1])
    return torch.fft.fft2(kernel).real / math.sqrt(math.prod(shape))


def convolve(x: Tensor, spectrum: Tensor) -> Tensor:
    """The product of images (..., H, W) with the Toeplitz matrix of a :func:`point_spread`."""
    height, width = x.shape[-2:]
    padded = fft(torch.fft.fft2, x, s=spectrum.shape)
    return fft(torch.fft.ifft2, padded * spectrum).narrow(-2, 0, height).narrow(-1, 0, width)


def _grid(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Even sides that the FFT is fast on. SciPy's function for that cannot be traced."""

    def fast(side: int) -> int:
        while side % 2 or 30**32 % side:  # no prime factor above five
            side += 1
        return side

    return tuple(fast(math.ceil(max(_TAPS, _OVERSAMPLING * side))) for side in shape)


def _axis(frequencies: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's grid points (n, taps) and their weights, and each pixel's gain."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit")
        warnings.filterwarnings("ignore", "Sparse invariant checks")
        import torchkbnufft

        (grid,) = _grid((side,))
        # The Kaiser-Bessel window that aliases least (Beatty et al., 2005).
        shape = math.pi * math.sqrt((_TAPS * (1 - side / grid / 2)) ** 2 - 0.8)
        # For an image of one pixel at the origin, the weights have no phase.
        matrix, _ = torchkbnufft.calc_tensor_spmatrix(
            2 * math.pi * frequencies[None], (1,), (grid,), _TAPS, (0,), kbwidth=shape / _TAPS
        )
    matrix = matrix.coalesce()
    points, weights = matrix.indices()[1].view(-1, _TAPS), matrix.values().view(-1, _TAPS)
    pixels = (np.arange(side) - side // 2) / grid
    roll_off = torchkbnufft.nufft_utils.kaiser_bessel_ft(pixels, _TAPS, shape, 0, 1)
    gains = torch.from_numpy(1 / (roll_off * math.sqrt(side)))
    # The signs move the origin from the grid's corner to its middle.
    return points, (weights * (1 - 2 * (points % 2))).float(), gains.float()


def _complex_product(z: Tensor, matrix: _Matrix, transpose: _Matrix) -> Tensor:
    """``z @ matrix.T``. All images go through each entry together, as one row of real numbers."""
    rows = matrix[2].shape[0]
    if not z.numel():
        return z.new_zeros(*z.shape[:-1], rows)
    columns = torch.view_as_real(z.resolve_conj().reshape(-1, z.shape[-1]).T.contiguous())
    product = _Product.apply(columns.flatten(1), matrix, transpose)
    return torch.view_as_complex(product.unflatten(1, (-1, 2))).T.reshape(*z.shape[:-1], rows)


def _product(x: Tensor, weights: Tensor, indices: Tensor, starts: Tensor) -> Tensor:
    """``matrix @ x``. Unlike a sparse tensor's product, this can be traced."""
    return F.embedding_bag(indices, x, starts, mode="sum", per_sample_weights=weights)


class _Product(torch.autograd.Function):
    """The same, with a product by the transpose as its backward pass."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, matrix: _Matrix, transpose: _Matrix) -> Tensor:
        return _product(x, *matrix)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _Matrix, _Matrix], output: Tensor) -> None:
        ctx.pair = inputs[2], inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient.contiguous(), *ctx.pair), None, None
