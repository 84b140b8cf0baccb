"""The operators of two instruments that only the command describes."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import scipy.spatial
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.operators import Convolution, LinearMaps, MultiCoil, Operator, Sparse

# Coil maps come from up to this many frequencies along each side. Their fit takes a margin, since a
# sample between the grid's points depends on all that are near.
_CALIBRATED, _MARGIN = 24, 4
# They alias unless each of those frequencies is within this many grid steps of a sample.
_WIDEST_GAP, _FEWEST_CALIBRATED = 0.6, 6
_RIDGE = 1e-4  # of the mean eigenvalue; it settles the frequencies that no sample is near
_SAMPLES_AT_ONCE = 4096
# A sample is interpolated from so many points along each side of a grid that is twice as fine, by a
# Kaiser-Bessel window of this shape. The error is about 1e-5.
_TAPS, _WINDOW_SHAPE = 6, 13.9


class MosaicConvolution(Operator):
    """A colour scene (3, H, W), blurred, then seen through a sensor's ``filters`` (3, h, w)."""

    filters: Tensor
    white_aliasing = False

    def __init__(self, blur: Convolution, filters: np.ndarray) -> None:
        super().__init__(blur.image_shape)
        self.blur = blur
        self.register_buffer("filters", torch.tensor(filters).flatten(1))

    @property
    def num_measurements(self) -> int:
        return self.filters.shape[1]

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        blur, filters = self.blur.linear_maps(dtype), self.filters.to(dtype)
        return LinearMaps(
            lambda x: (blur.forward(x).unflatten(-1, filters.shape) * filters).sum(-2),
            lambda y: blur.adjoint((y[..., None, :] * filters).flatten(-2)),
        )


class OffGridFourier(Operator):
    """The orthonormal Fourier transform of an image times each coil's map, at any frequencies.

    Args:
        trajectory: (M, 2) in cycles per pixel, rows first. The image's origin is at its centre.
        maps: (coils, H, W).
    """

    maps: Tensor
    complex_image = complex_measurements = True

    def __init__(self, trajectory: np.ndarray, maps: Tensor) -> None:
        super().__init__(tuple(maps.shape[1:]))
        height, width = self.image_shape
        (rows, down, row_gains), (columns, across, column_gains) = (
            _gridding(*pair) for pair in zip(trajectory.T, self.image_shape, strict=True)
        )
        weights = (down[:, :, None] * across[:, None]).astype(np.float32)
        places = rows[:, :, None] * 2 * width + columns[:, None]
        entries = weights.ravel(), places.ravel(), np.arange(len(weights) + 1) * _TAPS**2
        matrix = scipy.sparse.csr_array(entries, (len(weights), 4 * height * width))
        self.interpolation = Sparse(matrix, (2 * height, 2 * width))
        gains = np.outer(row_gains, column_gains) * math.sqrt(height * width)
        self.register_buffer("maps", maps / torch.tensor(gains).float())

    @property
    def num_measurements(self) -> int:
        return len(self.maps) * self.interpolation.num_measurements

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        (height, width), maps = self.image_shape, self.maps.to(dtype.to_complex())
        interpolation, centre = self.interpolation.linear_maps(dtype), (height // 2, width // 2)

        def by_parts(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
            return torch.complex(*function(torch.stack([z.real, z.imag])))

        def forward(x: Tensor) -> Tensor:
            padded = F.pad(x.unsqueeze(-3) * maps, (0, width, 0, height))
            grid = torch.fft.fft2(padded.roll((-centre[0], -centre[1]), (-2, -1)))
            return by_parts(interpolation.forward, grid).flatten(-2)

        def adjoint(y: Tensor) -> Tensor:
            grid = by_parts(interpolation.adjoint, y.to(maps.dtype).unflatten(-1, (len(maps), -1)))
            padded = torch.fft.ifft2(grid, norm="forward").roll(centre, (-2, -1))
            return (padded[..., :height, :width] * maps.conj()).sum(-3)

        return LinearMaps(forward, adjoint)


def _gridding(frequencies: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along one axis: each sample's grid points and their weights, and each pixel's gain."""
    at = 2 * side * frequencies[:, None]
    points = np.ceil(at - _TAPS / 2).astype(int) + np.arange(_TAPS)
    weights = np.i0(_WINDOW_SHAPE * np.sqrt((1 - (2 * (points - at) / _TAPS) ** 2).clip(0)))
    pixels = (np.arange(side) - side // 2) / (2 * side)
    root = np.sqrt(_WINDOW_SHAPE**2 - (np.pi * _TAPS * pixels) ** 2)
    peak = np.i0(_WINDOW_SHAPE)
    return points % (2 * side), weights / peak, _TAPS * np.sinh(root) / root / peak


def coil_maps(samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, int]) -> Tensor:
    """(coils, H, W) by ESPIRiT, from a least-squares fit of the centre of k-space on its grid."""
    if len(samples) == 1:
        return torch.ones(1, *shape, dtype=torch.complex64)
    calibrated = min(_fully_sampled(trajectory * shape), *shape)
    if calibrated < _FEWEST_CALIBRATED:
        raise ValueError(
            f"coil maps need the central {_FEWEST_CALIBRATED}x{_FEWEST_CALIBRATED} frequencies "
            "fully sampled, and this trajectory leaves gaps: give more spokes or arms, "
            "or check --shape"
        )
    sides = [min(side, calibrated + 2 * _MARGIN) for side in shape]
    cycles = trajectory * shape / sides  # per pixel of an image with these sides
    near = (np.abs(cycles) < 0.5).all(1) & np.isfinite(samples).all(0)
    pixels = np.indices(sides).reshape(2, -1) - np.array(sides)[:, None] // 2
    normal = np.zeros((pixels.shape[1],) * 2, complex)
    projected = np.zeros((pixels.shape[1], len(samples)), complex)
    for rows in np.array_split(np.flatnonzero(near), 1 + near.sum() // _SAMPLES_AT_ONCE):
        waves = np.exp(2j * np.pi * cycles[rows] @ pixels).T
        normal += waves @ waves.conj().T
        projected += waves @ samples[:, rows].T
    if not projected.any():
        raise ValueError("the centre of k-space is all zero, and coil maps come from it")
    normal += _RIDGE * near.sum() * np.eye(len(normal))
    images = np.linalg.solve(normal, projected).T.reshape(-1, *sides)
    centre = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2))), (1, 2))
    kspace = np.zeros((len(samples), *shape), np.complex64)
    kspace[:, *_middle(shape, calibrated)] = centre[:, *_middle(sides, calibrated)]
    return MultiCoil.calibrate(torch.from_numpy(kspace))[0].maps


def _fully_sampled(points: np.ndarray) -> int:
    """The side of the central square whose inscribed circle has no gap. ``points`` are in steps."""
    reach = _CALIBRATED // 2
    places = np.mgrid[-reach:reach:0.5, -reach:reach:0.5].reshape(2, -1).T
    gaps = scipy.spatial.KDTree(points).query(places)[0] > _WIDEST_GAP
    return 2 * int(np.hypot(*places[gaps].T).min(initial=reach))


def _middle(sides: Sequence[int], length: int) -> list[slice]:
    return [slice(side // 2 - length // 2, side // 2 - length // 2 + length) for side in sides]
