"""Coil maps from samples off the grid, by nonlinear inversion (Uecker et al., 2008).

ESPIRiT needs a centre of k-space with no gaps, which few spokes or arms do not give. Here a coarse
image and smooth maps are fitted to the central samples together, so the coils fill the gaps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp.operators._gridding import Gridding, convolve, point_spread

# The longest side of the coarse image. A larger one is slower, and gains little.
_SIDE = 64
# A map is a sum of so many cosines along each side of a field that is this much wider than the
# image, so that it may slope at the border.
_COSINES, _FIELD = 20, 1.25
# Their expected size falls as the fourth power from this many half cycles across the image. More
# follows small coils, and lets in noise and aliasing.
_ROUGHNESS = 3.0
# The ridge starts at one and halves at each Gauss-Newton step. More steps fit the noise too.
_NEWTON_STEPS = 18
# Longer runs gain little, and amplify rounding.
_LINEAR_STEP = ConjugateGradients(steps=30, tolerance=0.01)
# The maps' expected size over the image's. From about one up, the first steps go to the maps.
_MAP_SCALE = 3.0
# The samples must come this near to zero frequency, in cycles per field of view.
_NEAREST = 4


@torch.no_grad()
def find_maps(samples: Tensor, points: Tensor, shape: tuple[int, int]) -> Tensor:
    """Maps (coils, H, W) of unit root-sum-of-squares, from samples (coils, n) at points (n, 2)."""
    if len(samples) == 1:
        return samples.new_ones(1, *shape)
    coarse = min(shape[0], _SIDE), min(shape[1], _SIDE)
    cycles = points.float() * points.new_tensor(shape).float()
    points = cycles / cycles.new_tensor(coarse)
    used = (points.abs() < 0.5).all(1) & samples.isfinite().all(0) & samples.any(0)
    if not (cycles[used].norm(dim=1) < _NEAREST).any():
        raise ValueError(
            "coil maps come from the centre of k-space, where these samples are absent, zero or "
            "not finite. Check the trajectory, or give maps from a reference scan."
        )
    points, central = points[used], samples[:, used]
    gridding = Gridding.of(points, coarse)
    weights = 1 / gridding.density().clamp_min(1)

    def back(y: Tensor) -> Tensor:
        return gridding.adjoint(y * weights) * gridding.gains

    images = back((central / central.abs().max()).to(torch.complex64))
    images = images * (math.sqrt(math.prod(coarse)) / images.norm())
    fit = _Fit(images, point_spread(back, points, coarse), _Cosines.on(coarse, images))
    maps = _Cosines.on(shape, images).synthesise(fit.coefficients())
    return (maps / maps.norm(dim=0).clamp_min(torch.finfo(torch.float32).tiny)).to(samples.dtype)


@dataclass(frozen=True)
class _Cosines:
    """Smooth maps (coils, h, w) from coefficients (coils, K, K) that are alike in size."""

    down: Tensor
    across: Tensor
    sizes: Tensor

    @classmethod
    def on(cls, shape: tuple[int, int], like: Tensor) -> "_Cosines":
        numbers = torch.arange(_COSINES, device=like.device)
        places = ((torch.arange(n, device=like.device) - n // 2) / n for n in shape)
        down, across = ((math.pi * (x[:, None] / _FIELD + 0.5) * numbers).cos() for x in places)
        squares = (numbers / (_FIELD * _ROUGHNESS)).square()
        sizes = (1 + squares[:, None] + squares) ** -2
        return cls(down.to(like.dtype), across.to(like.dtype), sizes / sizes.norm())

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self.down @ (coefficients * self.sizes) @ self.across.T

    def analyse(self, maps: Tensor) -> Tensor:
        return self.down.T @ maps @ self.across * self.sizes


@dataclass(frozen=True)
class _Fit:
    """Minimises |y - A (maps x)|^2 + ridge |unknowns|^2, where ``images`` is A^H y.

    The unknowns are one vector: the image x, then the maps' coefficients.
    """

    images: Tensor
    spectrum: Tensor
    cosines: _Cosines

    def coefficients(self) -> Tensor:
        flat = self.images.new_ones(self.images[0].numel())
        unknowns = torch.cat([flat, flat.new_zeros(len(self.images) * _COSINES**2)])
        for step in range(_NEWTON_STEPS):
            unknowns = unknowns + self._newton_step(unknowns, 0.5**step)
        return self._split(unknowns)[1]

    def _split(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        image, rest = unknowns.tensor_split([self.images[0].numel()])
        return image.view_as(self.images[0]), rest.view(-1, _COSINES, _COSINES) * self._scale

    @property
    def _scale(self) -> float:
        return _MAP_SCALE / math.sqrt(self.images[0].numel())

    def _newton_step(self, unknowns: Tensor, ridge: float) -> Tensor:
        """(J^H A^H A J + ridge)^-1 (J^H A^H (y - A (maps x)) - ridge unknowns), J the Jacobian."""
        image, coefficients = self._split(unknowns)
        maps = self.cosines.synthesise(coefficients)

        def back(z: Tensor) -> Tensor:
            parts = (z * maps.conj()).sum(0), self.cosines.analyse(z * image.conj()) * self._scale
            return torch.cat([part.flatten() for part in parts])

        def hessian(move: Tensor) -> Tensor:
            of_image, of_maps = self._split(move)
            change = of_image * maps + image * self.cosines.synthesise(of_maps)
            return back(convolve(change, self.spectrum)) + ridge * move

        gradient = back(self.images - convolve(image * maps, self.spectrum))
        return _LINEAR_STEP.approach(hessian, gradient - ridge * unknowns)
