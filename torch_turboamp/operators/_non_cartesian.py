"""MRI samples that lie off the grid, such as on spokes or spirals."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_turboamp._checks import can_read, check_image_shape, working_dtype
from torch_turboamp._tensors import Function
from torch_turboamp.operators import _multicoil
from torch_turboamp.operators._arrays import as_tensor
from torch_turboamp.operators._base import check_images
from torch_turboamp.operators._coil_noise import of_noise_scan, of_samples
from torch_turboamp.operators._coils import Coils
from torch_turboamp.operators._gridding import Gridding, convolve, point_spread
from torch_turboamp.operators._joint_maps import find_maps
from torch_turboamp.operators._maps import LinearMaps, random_state

_EDGE = 0.5 * 1.01  # cycles per pixel, with room for a measured trajectory's error
# Within this many cycles per pixel, a sample's weight in the solver rises with its frequency. The
# signal is strongest there, and so are the errors of a real trajectory, which would leave streaks.
# A wider ramp makes the solver underrate the noise.
_RAMP = 0.07
# No weight is below this over the samples' density, so that a lone sample still counts.
_LEAST_WEIGHT = 0.5
_GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2


class NonCartesian(Coils):
    """The Fourier transform of a complex image times each coil's map, at any frequencies.

    The image's origin is at [H // 2, W // 2], and the scale is that of the orthonormal FFT. The
    measurements are ``samples.flatten()``: one coil after another. They are within about 2e-4 of
    the direct sum, at either precision. No density compensation is needed.

    Args:
        trajectory: (..., 2) in cycles per pixel, from -0.5 to 0.5, with the frequency along the
            image's height first.
        image_shape: (H, W).
        maps: the coils' sensitivities, (coils, H, W). By default, one uniform coil.
        noise_covariance: (coils, coils), at any scale. The solvers then whiten the measurements.
    """

    trajectory: Tensor
    _tabulated: Tensor  # the trajectory as (n, 2), when its tables were made
    _weights: Tensor  # (n,), the left preconditioner
    _spectrum: Tensor  # (2H, 2W), of the Toeplitz form

    def __init__(
        self,
        trajectory: Any,
        image_shape: tuple[int, int],
        maps: Any = None,
        *,
        noise_covariance: Any = None,
    ) -> None:
        shape = check_image_shape(image_shape)
        super().__init__(shape)
        trajectory = _checked(trajectory)
        maps = trajectory.new_ones(1, *shape) if maps is None else as_tensor(maps)
        if maps.ndim != 3 or maps.shape[1:] != shape or not maps.numel():
            raise ValueError(
                f"expected maps of shape (coils, {shape[0]}, {shape[1]}); got {tuple(maps.shape)}"
                + ". For slices with maps of their own, use operators.batched." * (maps.ndim == 4)
            )
        self._attach_coils(maps, 1, noise_covariance)
        self._attach("trajectory", trajectory.to(maps.device))
        self._tabulate()

    @classmethod
    def calibrate(
        cls,
        samples: Any,
        trajectory: Any,
        image_shape: tuple[int, int],
        *,
        maps: Any = None,
        noise: Any = None,
    ) -> tuple["NonCartesian", Tensor]:
        """The operator and the measurements (1, 1, M) of ``samples`` (coils, ...).

        Unless they are given, the ``maps`` are fitted together with a coarse image, so the centre
        of k-space may have gaps. They have a root-sum-of-squares of one, and take up the image's
        smooth phase. Samples that are not finite are left out of that fit. ``noise`` is as for
        :meth:`MultiCoil.calibrate`.
        """
        samples, trajectory = as_tensor(samples), _checked(trajectory)
        shape, along = check_image_shape(image_shape), tuple(trajectory.shape[:-1])
        samples = samples[None] if samples.shape == along else samples
        if not samples.is_complex() or samples.shape[1:] != along or not samples.numel():
            raise ValueError(
                f"expected complex samples of shape (coils, {', '.join(map(str, along))}), to "
                f"match the trajectory; got {samples.dtype} of shape {tuple(samples.shape)}"
            )
        by_coil, points = samples.flatten(1), trajectory.reshape(-1, 2).to(samples.device)
        maps = find_maps(by_coil, points, shape) if maps is None else as_tensor(maps)
        if maps.ndim == 3 and len(maps) != len(samples):
            raise ValueError(
                f"the maps are of {len(maps)} coils, and the samples of {len(samples)}"
            )
        covariance = None
        if noise is None and len(samples) > 1:
            covariance = of_samples(by_coil.where(by_coil.isfinite().all(0), 0), points.norm(dim=1))
        elif noise is not None and noise is not False:
            covariance = of_noise_scan(noise, len(samples))
        operator = cls(trajectory, shape, maps.to(samples.device), noise_covariance=covariance)
        return operator, samples.reshape(1, 1, -1)

    @property
    def num_measurements(self) -> int:
        return self.maps.shape[0] * self.trajectory.numel() // 2

    def normal(self, image: Tensor) -> Tensor:
        """``adjoint(forward(image))`` in its Toeplitz form: a convolution of each coil's image.

        Its cost is that of two FFTs of twice the sides, however many samples there are.
        """
        check_images(self, image)
        self._follow_trajectory()
        dtype = working_dtype(image)
        maps = self.maps.to(torch.promote_types(dtype, torch.complex64))
        spectrum = self._point_spread(dtype) if self._moves() else self._spectrum.to(dtype)
        return (convolve(image.unsqueeze(-3) * maps, spectrum) * maps.conj()).sum(-3)

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        self._follow_trajectory()
        gains, forward, adjoint = self._transform(dtype)
        maps, weights = (
            self.maps.to(torch.promote_types(dtype, torch.complex64)) * gains,
            self._weights.to(dtype),
        )
        conjugates, by_coil = maps.conj().resolve_conj(), (maps.shape[0], weights.shape[0])
        return LinearMaps(
            lambda x: forward(x.unsqueeze(-3) * maps).flatten(-2),
            lambda y: (adjoint(y.to(maps.dtype).unflatten(-1, by_coil)) * conjugates).sum(-3),
            temper=lambda y: (y.unflatten(-1, by_coil) * weights).flatten(-2),
        )

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        """The left preconditioner whitens the coils too."""
        maps, matrix = self.linear_maps(dtype), self._whitening(dtype)
        if matrix is None or (weigh := maps.temper) is None:
            return maps
        by_coil = matrix.shape[0], -1
        return replace(
            maps, temper=lambda y: (matrix @ weigh(y).unflatten(-1, by_coil)).flatten(-2)
        )

    def _transform(self, dtype: torch.dtype) -> tuple[Tensor, Function, Function]:
        """The gains, forward and adjoint of the :class:`Gridding`, with a trajectory's gradient."""
        gridding = Gridding(*(getattr(self, f"_{name}") for name in Gridding._fields)).to(dtype)
        if not self._moves():
            return gridding.gains, gridding.forward, gridding.adjoint
        if torch.compiler.is_compiling():
            raise RuntimeError("a learned trajectory cannot be compiled: its tables must follow it")
        moves = (self.trajectory.reshape(-1, 2) - self._tabulated).to(dtype)
        return gridding.gains, *gridding.moved(moves)

    def _point_spread(self, dtype: torch.dtype) -> Tensor:
        gains, _, adjoint = self._transform(dtype)
        points = self.trajectory.reshape(-1, 2).to(dtype)
        return point_spread(lambda y: adjoint(y) * gains, points, self.image_shape)

    def _moves(self) -> bool:
        return self.trajectory.requires_grad and torch.is_grad_enabled()

    def _follow_trajectory(self) -> None:
        points = self.trajectory.detach().reshape(-1, 2)
        if can_read(points) and not torch.equal(points, self._tabulated):
            self._tabulate()

    def _tabulate(self) -> None:
        # Tables that were made in inference mode could not be used for training later.
        with torch.inference_mode(False), torch.no_grad():
            points = self.trajectory.reshape(-1, 2).clone()
            gridding, radii = Gridding.of(points, self.image_shape), points.float().norm(dim=1)
            least = (_LEAST_WEIGHT / gridding.density()).clamp_max(1)
            weights = least.maximum(radii / (radii.square() + _RAMP**2).sqrt())
            tables = gridding._asdict() | {"tabulated": points, "weights": weights}
            for name, table in tables.items():
                self.register_buffer(f"_{name}", table, persistent=False)
            self.register_buffer("_spectrum", self._point_spread(torch.float32), persistent=False)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._follow_trajectory()


def _checked(trajectory: Any) -> Tensor:
    trajectory = as_tensor(trajectory)
    if trajectory.is_complex() or trajectory.shape[-1:] != (2,) or not trajectory.numel():
        hint = ". Put its coordinates last, with movedim(0, -1)." * (trajectory.shape[:1] == (2,))
        raise ValueError(
            f"expected a real trajectory of shape (..., 2); got {trajectory.dtype} of shape "
            f"{tuple(trajectory.shape)}"
            + (". Split it with torch.view_as_real." if trajectory.is_complex() else hint)
        )
    reach = trajectory.detach().abs().max().item()
    if not math.isfinite(reach):
        raise ValueError("expected finite values in the trajectory; got NaN or infinity")
    if reach > _EDGE:
        raise ValueError(
            f"the trajectory reaches {reach:.3g}, but k-space ends at 0.5 cycles per pixel. "
            "Divide radians by 2 pi, and cycles per field of view by the image's shape."
        )
    return trajectory


def simulate(shape: tuple[int, int], m: int, *, seed: int) -> NonCartesian:
    """The coils of the Cartesian scanner, and golden-angle spokes that are oversampled twice."""
    maps, length = _multicoil.simulate(shape, 8 * math.prod(shape), seed=seed).maps, 2 * max(shape)
    first = math.pi * random_state(seed).random_sample()
    angles = first + _GOLDEN_ANGLE * np.arange(m // (len(maps) * length))
    radii = (np.arange(length) + 0.5) / length - 0.5
    spokes = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None] * radii[:, None]
    return NonCartesian(spokes.astype(np.float32), shape, maps)
