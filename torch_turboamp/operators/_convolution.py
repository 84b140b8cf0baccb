"""Convolution with a point-spread function: blur, microscopes and lensless cameras."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from torch_turboamp._checks import check_choice, check_count, check_image_shape
from torch_turboamp._tensors import Cosines
from torch_turboamp.operators._arrays import ArrayOperator, as_tensor, fft
from torch_turboamp.operators._maps import LinearMaps, random_state

Boundary = Literal["circular", "zero", "valid"]
Depth = Literal["convolved", "summed"]

# A diffuser passes its coarsest patterns up to 40,000 times as strongly as the mean, in energy.
# They are weakened to this multiple: less saves more steps, and heeds the data less.
_STRONGEST = 30.0
# The cosines along each side of the sensor that may be weakened.
_WEAKENED = 48


class Convolution(ArrayOperator):
    """The image convolved with ``kernel``, then every ``stride``-th row and column, row by row.

    Args:
        kernel: (h, w), of any size, with its origin at [h // 2, w // 2]. A kernel for each
            channel is (C, h, w): the images are then (C, H, W), with one row of measurements.
        image_shape: (H, W); or (D, H, W) for a volume.
        boundary: ``"circular"`` wraps around. ``"zero"`` takes the scene to be dark outside the
            image, and crops the result to H x W. ``"valid"`` keeps only the readings that depend
            on nothing outside it.
        depth: makes a kernel (d, h, w) one for a volume. With ``"convolved"``, it is a microscope's
            3-D point-spread function, and the readings are a z-stack; that is the default where d
            differs from D. With ``"summed"``, each depth has its own, and all add up on one sensor.

    Attributes:
        sensor_shape: the shape that a row of measurements unflattens to.
    """

    kernel: Tensor
    white_aliasing = False
    depth: Depth | None = None  # for pickles that have none

    def __init__(
        self,
        kernel: Any,
        image_shape: tuple[int, ...],
        boundary: Boundary = "circular",
        stride: int = 1,
        *,
        depth: Depth | None = None,
    ) -> None:
        kernel = as_tensor(kernel)
        check_choice("boundary", boundary, ("circular", "zero", "valid"))
        if kernel.ndim not in (2, 3) or not kernel.numel() or kernel.is_complex():
            raise ValueError(
                "expected a real kernel of shape (height, width) or (planes, height, width); "
                f"got {kernel.dtype} of shape {tuple(kernel.shape)}"
            )
        planes = tuple(kernel.shape[:-2])
        if planes and np.shape(image_shape) == (3,):
            planes, image_shape = (check_count("image_shape[0]", image_shape[0]),), image_shape[1:]
        alike = planes == kernel.shape[:-2]
        if depth is not None:
            check_choice("depth", depth, ("convolved", "summed"))
            if not planes or (depth == "summed" and not alike):
                raise ValueError(
                    f"depth={depth!r} needs a kernel (depths, height, width), and if summed, as "
                    f"many depths as the volume; got {tuple(kernel.shape)}"
                )
        super().__init__((*planes, *check_image_shape(image_shape)))
        self._attach("kernel", kernel)
        self.boundary, self.stride = boundary, check_count("stride", stride)
        self.depth = depth or (None if alike else "convolved")
        self.stacked, self.z_stack = self.depth is not None, self.depth == "convolved"
        self._place()
        if min(self._extent) < 1:
            raise ValueError(
                f'boundary="valid" needs a kernel no larger than the image, {self.image_shape}; '
                f'got {tuple(kernel.shape)}. Use boundary="zero".'
            )
        *depths, rows, columns = self._extent
        sensor = -(-rows // self.stride), -(-columns // self.stride)
        self.sensor_shape = (*(depths if self.depth else planes), *sensor)

    @property
    def num_measurements(self) -> int:
        return math.prod(self.sensor_shape)

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self._maps(self._bind, *self._responses(dtype))

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        """Where A A^T is circulant, the Hartley transform, Re((1 + i) FFT), makes it diagonal."""
        step, (height, width) = self.stride, self.image_shape[-2:]
        if self.boundary != "circular" or height % step or width % step:
            return (self.linear_maps if self.depth == "convolved" else self._preconditioned)(dtype)
        dims = self._dims()

        def fold(spectrum: Tensor) -> Tensor:
            """Dropping rows and columns adds up the frequencies that then coincide."""
            spectrum = self._on_sensor(spectrum)
            if step > 1:
                spectrum = (
                    spectrum.unflatten(-1, (step, -1)).unflatten(-3, (step, -1)).sum((-4, -2))
                )
            return spectrum.flatten(-len(self.sensor_shape))

        def responses() -> tuple[Tensor, Tensor, Tensor]:
            response = torch.fft.fftn(self._wrapped_kernel(dtype), dim=dims) / step
            gram = fold(response.real.square() + response.imag.square())
            response = response * ((1 + 1j) / math.sqrt(math.prod(self._grid)))
            return response, response.conj().resolve_conj(), gram

        def hartley(y: Tensor) -> Tensor:
            spectrum = fft(
                torch.fft.fftn, y.unflatten(-1, self.sensor_shape), dim=dims, norm="ortho"
            )
            return (spectrum.real - spectrum.imag).flatten(-len(self.sensor_shape))

        def bind(response: Tensor, conjugate: Tensor) -> LinearMaps:
            def forward(x: Tensor) -> Tensor:
                return fold((fft(torch.fft.fftn, x, dim=dims) * response).real)

            def adjoint(z: Tensor) -> Tensor:
                spectrum = (
                    self._in_depth(z.unflatten(-1, self.sensor_shape).tile(step, step)) * conjugate
                )
                return fft(torch.fft.ifftn, spectrum, dim=dims, norm="forward").real

            return LinearMaps(forward, adjoint, rotate=hartley, rotate_back=hartley)

        *tables, gram = self._table(("hartley", dtype), responses)
        return self._maps(bind, *tables, gram=gram)

    def _bind(self, response: Tensor, conjugate: Tensor) -> LinearMaps:
        step, rank = self.stride, len(self._grid)

        def forward(x: Tensor) -> Tensor:
            blurred = self._from_spectrum(
                self._on_sensor(self._spectrum(x) * response), self._extent
            )
            return blurred[..., ::step, ::step].flatten(-len(self.sensor_shape))

        def adjoint(y: Tensor) -> Tensor:
            spread = sensor = y.unflatten(-1, self.sensor_shape)
            if step > 1:
                spread = sensor.new_zeros(*sensor.shape[:-rank], *self._extent)
                spread[..., ::step, ::step] = sensor
            spectrum = self._in_depth(self._spectrum(spread)) * conjugate
            return self._from_spectrum(spectrum, self.image_shape[-rank:])

        return LinearMaps(forward, adjoint)

    def _preconditioned(self, dtype: torch.dtype) -> LinearMaps:
        """Divides each coarse cosine of the readings by sqrt(1 + its energy / strongest).

        A periodic basis would not do: the jump between the sensor's edges would leak out of it.
        """

        def tables() -> tuple[Cosines, Tensor]:
            kernel, own = self.kernel.to(dtype), tuple(range(-len(self.image_shape), 0))
            cosines = Cosines.coarsest(self.sensor_shape[-2:], _WEAKENED, kernel)
            rows, columns = (
                _waves(taps, basis, self.stride)
                for taps, basis in zip(kernel.shape[-2:], cosines, strict=True)
            )
            parts = rows.mT[:, None] @ kernel[..., None, None, :, :] @ columns
            whole = kernel.square().sum((-2, -1), keepdim=True).mean(own, keepdim=True)
            energy = parts.square().sum((-4, -3)) / (whole * self.stride**2)
            energy = energy.mean(-3) if self.depth else energy
            # Cropping blurs the spectrum, so a cosine is no weaker than its neighbours' mean.
            planes = energy.view(-1, *energy.shape[-2:])
            near = F.avg_pool2d(planes, 3, 1, 1, count_include_pad=False).view_as(energy)
            return cosines, (1 + energy.maximum(near) / _STRONGEST).rsqrt() - 1

        cosines, change = self._table(("cosines", dtype), tables)

        def bind(change: Tensor, *responses: Tensor) -> LinearMaps:
            def weaken(y: Tensor) -> Tensor:
                return y + cosines.filter(y.unflatten(-1, self.sensor_shape), change).view(y.shape)

            return replace(self._bind(*responses), temper=weaken)

        return self._maps(bind, change, *self._responses(dtype))

    def _family(self) -> Hashable:
        fixed = self.boundary == "valid" or self.depth
        return self.boundary, self.stride, self.depth, self.kernel.shape if fixed else None

    def _stack(self, members: Sequence[Self]) -> Self:
        stack = super()._stack(members)
        stack._place()
        return stack

    def _stack_arrays(self, name: str, members: Sequence[Self]) -> Tensor:
        """Smaller kernels are padded about their origins."""
        sizes = [member.kernel.shape[-2:] for member in members]
        most, kernels = [max(taps) for taps in zip(*sizes, strict=True)], []
        for member, size in zip(members, sizes, strict=True):
            top, left = (whole // 2 - taps // 2 for whole, taps in zip(most, size, strict=True))
            margins = left, most[1] - size[1] - left, top, most[0] - size[0] - top
            kernels.append(F.pad(member.kernel, margins) if any(margins) else member.kernel)
        return torch.stack(kernels)

    def _place(self) -> None:
        rank = 3 if self.depth == "convolved" else 2
        pairs = zip(self.image_shape[-rank:], self.kernel.shape[-rank:], strict=True)
        axes = (_axis(side, taps, self.boundary) for side, taps in pairs)
        self._grid, self._origin, self._extent = zip(*axes, strict=True)

    def _responses(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        def build() -> tuple[Tensor, Tensor]:
            response = torch.fft.rfftn(
                self._wrapped_kernel(dtype), dim=self._dims(), norm="forward"
            )
            return response, response.conj().resolve_conj()

        return self._table(("response", dtype), build)

    def _wrapped_kernel(self, dtype: torch.dtype) -> Tensor:
        """The kernel on the FFT's periodic grid, with its origin at the first point."""
        kernel = self.kernel.to(dtype)
        for dim, side in zip(self._dims(), self._grid, strict=True):
            kernel = F.pad(kernel, (0, 0) * (-1 - dim) + (0, -kernel.shape[dim] % side))
            kernel = kernel.unflatten(dim, (-1, side)).sum(dim - 1)
        return kernel.roll([-origin for origin in self._origin], self._dims())

    def _dims(self) -> tuple[int, ...]:
        return tuple(range(-len(self._grid), 0))

    def _on_sensor(self, x: Tensor) -> Tensor:
        return x.sum(-3) if self.depth == "summed" else x

    def _in_depth(self, x: Tensor) -> Tensor:
        """The adjoint of :meth:`_on_sensor`, for a product to broadcast."""
        return x.unsqueeze(-3) if self.depth == "summed" else x

    def _spectrum(self, x: Tensor) -> Tensor:
        return fft(torch.fft.rfftn, x, s=self._grid, dim=self._dims())

    def _from_spectrum(self, spectrum: Tensor, shape: tuple[int, ...]) -> Tensor:
        whole = fft(torch.fft.irfftn, spectrum, s=self._grid, dim=self._dims(), norm="forward")
        corner: list[Any] = [..., *map(slice, shape)]
        return whole[tuple(corner)]


def _axis(side: int, taps: int, boundary: Boundary) -> tuple[int, int, int]:
    """The FFT's length, the tap that meets pixel 0 in reading 0, and the number of readings."""
    if boundary == "circular":
        return side, taps // 2, side
    if boundary == "zero":  # What wraps around need only miss the part that is kept.
        return next_fast_len(side + taps // 2, real=True), taps // 2, side
    return next_fast_len(side, real=True), taps - 1, side - taps + 1


def _waves(taps: int, cosines: Tensor, stride: int) -> Tensor:
    """(2, taps, n): the cosine and the sine over a kernel, at each of these n frequencies."""
    side, count = cosines.shape
    tap, k = (torch.arange(n, dtype=cosines.dtype, device=cosines.device) for n in (taps, count))
    angle = tap[:, None] * k * (math.pi / (side * stride))
    return torch.stack([angle.cos(), angle.sin()])


def simulate_blur(shape: tuple[int, int], m: int, *, seed: int) -> Convolution:
    return Convolution(_bell(1.6), shape)


def simulate_box_blur(shape: tuple[int, int], m: int, *, seed: int) -> Convolution:
    return Convolution(torch.full((9, 9), 1 / 81), shape)


def simulate_downsampling(shape: tuple[int, int], m: int, *, seed: int) -> Convolution:
    """The least stride that leaves ``m`` readings, after a blur half as wide."""
    strides = range(1, max(shape) + 1)
    stride = next(s for s in strides if math.prod(-(-side // s) for side in shape) <= m)
    return Convolution(_bell(stride / 2), shape, stride=stride)


def simulate_lensless(shape: tuple[int, int], m: int, *, seed: int) -> Convolution:
    """A diffuser's pattern: small bright spots on 1% of the pixels, over half the field."""
    field = [-(-side // 2) for side in shape]
    ranks = random_state(seed).permutation(math.prod(field)).reshape(field)
    spots = torch.from_numpy(ranks <= ranks.size // 100 + 4).float()
    bell = _bell(0.7)
    kernel = F.conv2d(spots[None], bell[None, None], padding=len(bell) - 1)[0]
    return Convolution(kernel / kernel.sum(), shape, "zero")


def _bell(deviation: float) -> Tensor:
    reach = math.ceil(4 * deviation)
    line = torch.softmax(-0.5 * (torch.arange(-reach, reach + 1) / deviation) ** 2, 0)
    return line[:, None] * line
