"""Dynamic MRI: frames that share their coils, each with samples of its own."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp.operators._arrays import as_tensor, fft
from torch_turboamp.operators._calibration import Sets, check_kspace, find_covariance, find_maps
from torch_turboamp.operators._coils import Coils, check_maps
from torch_turboamp.operators._maps import LinearMaps, first_true, gather, random_state, scatter
from torch_turboamp.operators._multicoil import simulate as simulate_coils
from torch_turboamp.operators._sampling import centring_phase, check_binary, unshift


class DynamicMultiCoil(Coils):
    """:class:`MultiCoil` on frames (T, H, W), which the solvers recover together.

    The measurements of k-space (T, coils, H, W) are ``kspace.movedim(0, 1)[:, mask].flatten()``:
    one coil after another, and in each, one frame after another.

    Args:
        maps: (coils, H, W). For one coil, give ones.
        mask: (T, H, W); or (T, 1, W) or (T, H, 1) for whole lines.
        sets: if more than one, the maps are (sets, coils, H, W), and the images (T, sets, H, W).
        noise_covariance: (coils, coils), at any scale. The solvers then whiten the measurements.
    """

    mask: Tensor
    stacked = True

    def __init__(
        self, maps: Any, mask: Any, *, sets: int = 1, noise_covariance: Any = None
    ) -> None:
        maps, mask = as_tensor(maps), as_tensor(mask)
        planes, (height, width) = check_maps(maps, sets), maps.shape[-2:]
        if mask.shape[1:] not in ((height, width), (1, width), (height, 1)) or not len(mask):
            raise ValueError(
                f"expected a mask of shape (frames, {height}, {width}) for these maps, or with a "
                f"side of 1 for whole lines; got {tuple(mask.shape)}"
            )
        check_binary(mask)
        super().__init__((len(mask), *planes, height, width))
        mask = (mask != 0).to(maps.device).expand(-1, height, width)
        self.register_buffer("mask", mask.contiguous())
        self._attach_coils(maps, sets, noise_covariance)
        self._survey()

    @classmethod
    def calibrate(
        cls, kspace: Any, *, sets: Sets = None, noise: Any = None, reference: Any = None
    ) -> tuple["DynamicMultiCoil", Tensor]:
        """The operator and the measurements (1, 1, M) of zero-filled k-space (T, coils, H, W).

        The maps come from the frames' average, so no frame needs a whole centre. The options are
        those of :meth:`MultiCoil.calibrate`.
        """
        kspace = as_tensor(kspace)
        if kspace.ndim != 4:
            raise ValueError(
                "expected k-space of shape (frames, coils, height, width); "
                f"got {tuple(kspace.shape)}"
            )
        check_kspace(kspace)
        mask = (kspace != 0).any(1)
        covariance = find_covariance(noise, kspace[None])
        average = kspace.sum(0, keepdim=True) / mask.sum(0).clamp_min(1)
        maps, count = find_maps(average, sets, covariance, reference)
        y = kspace.movedim(0, 1)[:, mask].reshape(1, 1, -1)
        covariance = None if covariance is None else covariance[0]
        return cls(maps[0], mask, sets=count, noise_covariance=covariance), y

    @property
    def num_measurements(self) -> int:
        return self.maps.shape[-3] * self._survey()[0]

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self._products(self.maps, (-2, -1), dtype)

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        """Whitens the coils. Whole lines are transformed back along their length, for 1-D FFTs."""
        (count, readout), whitening = self._survey(), self._whitening(dtype)
        places = first_true(self.mask.flatten(), count)

        def along_lines(transform: Any, y: Tensor) -> Tensor:
            if readout is None:
                return y
            grid = scatter(y.unflatten(-1, (-1, count)), places, self.mask.numel())
            grid = torch.fft.ifftshift(grid.unflatten(-1, self.mask.shape), readout)
            grid = torch.fft.fftshift(fft(transform, grid, dim=readout, norm="ortho"), readout)
            return gather(grid.flatten(-3), places).flatten(-2)

        def rotate(y: Tensor) -> Tensor:
            if whitening is not None:
                y = (whitening @ y.unflatten(-1, (-1, count))).flatten(-2)
            return along_lines(torch.fft.ifft, y)

        dims = tuple(dim for dim in (-2, -1) if dim != readout)
        products = self._products(self._whitened_maps(dtype), dims, dtype)
        return LinearMaps(
            products.forward,
            products.adjoint,
            rotate=rotate,
            rotate_back=lambda z: along_lines(torch.fft.fft, z),
        )

    def _products(self, maps: Tensor, dims: tuple[int, ...], dtype: torch.dtype) -> LinearMaps:
        """By an FFT along ``dims``, whose shifts and scale are in the places and the phase."""
        frames, (coils, height, width) = len(self.mask), maps.shape[-3:]
        places = first_true(self.mask.flatten(), self._survey()[0])
        frame, phase = places // (height * width), self.mask.new_ones((), dtype=dtype.to_complex())
        coordinates = {-2: places // width % height, -1: places % width}
        for dim in dims:
            line = 1, maps.shape[dim]
            coordinates[dim] = unshift(coordinates[dim], line)
            phase = phase * centring_phase(coordinates[dim], line, dtype) / math.sqrt(line[1])
        plane = frame * coils + torch.arange(coils, device=places.device)[:, None]
        indices = ((plane * height + coordinates[-2]) * width + coordinates[-1]).flatten()
        maps, phase = maps.to(phase.dtype), phase.repeat(coils)
        conjugate_maps = maps.conj().resolve_conj()
        shape, conjugate_phase = (frames, coils, height, width), phase.conj().resolve_conj()

        def forward(x: Tensor) -> Tensor:
            spectra = fft(torch.fft.fftn, self._spread(maps, x), dim=dims)
            return gather(spectra.flatten(-4), indices) * phase

        def adjoint(y: Tensor) -> Tensor:
            spectra = scatter(y * conjugate_phase, indices, math.prod(shape)).unflatten(-1, shape)
            return self._collect(
                conjugate_maps, fft(torch.fft.ifftn, spectra, dim=dims, norm="forward")
            )

        return LinearMaps(forward, adjoint)

    def _survey(self) -> tuple[int, int | None]:
        """As last read: the samples of a coil, and the axis along which every line is whole."""
        if can_read(self.mask):
            whole = (dim for dim in (-2, -1) if self.mask.any(dim).equal(self.mask.all(dim)))
            self._sampling = int(self.mask.sum()), next(whole, None)
        return self._sampling


def simulate(shape: tuple[int, ...], m: int, *, seed: int) -> DynamicMultiCoil:
    """Eight coils, and in each frame the centre's column and the next columns of a random order."""
    frames, height, width = shape
    maps = simulate_coils((height, width), 8 * height, seed=seed).maps
    lines = m // (len(maps) * frames * height)
    order = torch.from_numpy(random_state(seed).permutation(width - 1))
    turns = torch.arange(frames * (lines - 1)).view(frames, lines - 1)
    columns = F.pad(order[turns % max(1, width - 1)] + 1, (1, 0))
    mask = torch.zeros(frames, width).scatter_(1, (columns + width // 2) % width, 1)
    return DynamicMultiCoil(maps, mask[:, None])
