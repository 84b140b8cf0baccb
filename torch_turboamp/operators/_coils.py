"""What the operators of parallel MRI share: sets of maps, and the coils' noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import check_count
from torch_turboamp.operators._arrays import ArrayOperator, as_tensor
from torch_turboamp.operators._coil_noise import whitening_for
from torch_turboamp.operators._maps import LinearMaps


class Coils(ArrayOperator):
    """Each coil sees the sum over the sets of its map times that set's image."""

    maps: Tensor
    white_aliasing = False
    complex_image = complex_measurements = True

    @property
    def sets(self) -> int:
        """Of maps. With more than one, the maps and the image have an axis for them."""
        return self._sets

    def combine(self, image: Tensor) -> Tensor:
        """One image (..., H, W) from those of the sets (..., sets, H, W), if there are several.

        It has the root-sum-of-squares of the coils' images, and the phase of the first set.
        """
        if image.shape[-len(self.image_shape) :] != self.image_shape:
            raise ValueError(
                f"expected images of shape (..., {', '.join(map(str, self.image_shape))}); "
                f"got {tuple(image.shape)}"
            )
        if self.sets == 1:
            return image
        image = image.to(torch.promote_types(image.dtype, torch.complex64))
        seen, first = self._spread(self.maps, image), image[..., 0, :, :]
        return torch.linalg.vector_norm(seen, dim=-3) * (first + (first == 0)).sgn()

    def _attach_coils(self, maps: Tensor, sets: int, noise_covariance: Any) -> None:
        self._sets = sets
        self._attach("maps", maps)
        if noise_covariance is None:
            return
        covariance, shape = as_tensor(noise_covariance), self._whitening_shape()
        if covariance.shape not in (shape, shape[-2:]):
            raise ValueError(
                f"expected a noise covariance of shape {shape[-2:]}; got {tuple(covariance.shape)}"
            )
        matrix = whitening_for(covariance).to(self.maps.dtype.to_complex()).expand(shape)
        self.register_buffer("whitening", matrix.contiguous().to(maps.device))

    def _whitening_shape(self) -> tuple[int, ...]:
        return (*self.maps.shape[: -3 - (self.sets > 1)], *[self.maps.shape[-3]] * 2)

    def _aligned(self, maps: Tensor, images: Tensor) -> Tensor:
        """Maps that broadcast against (..., coils or 1, H, W)."""
        return maps

    def _whitening(self, dtype: torch.dtype) -> Tensor | None:
        matrix = self._buffers.get("whitening")
        return None if matrix is None else matrix.to(dtype.to_complex())

    def _whitened_maps(self, dtype: torch.dtype) -> Tensor:
        maps, matrix = self.maps.to(dtype.to_complex()), self._whitening(dtype)
        if matrix is None:
            return maps
        matrix = matrix.unsqueeze(-3) if self.sets > 1 else matrix
        return (matrix @ maps.flatten(-2)).view(maps.shape)

    def _spread(self, maps: Tensor, x: Tensor) -> Tensor:
        """From an image to those of the coils, (..., coils, H, W)."""
        x = x.unsqueeze(-3)
        x = x * self._aligned(maps, x)
        return x.sum(-4) if self.sets > 1 else x

    def _collect(self, conjugate_maps: Tensor, images: Tensor) -> Tensor:
        """The adjoint of :meth:`_spread`."""
        images = images.unsqueeze(-4) if self.sets > 1 else images
        return (images * self._aligned(conjugate_maps, images)).sum(-3)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Whether there is a whitening follows what was stored."""
        if prefix + "maps" in state:
            self._buffers.pop("whitening", None)
            if prefix + "whitening" in state:
                shape, dtype = self._whitening_shape(), self.maps.dtype.to_complex()
                self.register_buffer("whitening", self.maps.new_empty(shape, dtype=dtype))
        super()._load_from_state_dict(state, prefix, *others)


def check_maps(maps: Tensor, sets: int, *, slices: bool = False) -> tuple[int, ...]:
    """The axis that the sets add to an image, if any."""
    planes = (sets,) * (check_count("sets", sets) > 1)
    lead = maps.shape[:-3]
    if maps.ndim < 3 or not maps.numel() or planes not in (lead, lead[slices:]):
        names = f"{sets}, " * (sets > 1) + "coils, height, width"
        raise ValueError(
            f"expected maps of shape ({names}){f' or (slices, {names})' * slices}; "
            f"got {tuple(maps.shape)}"
        )
    return planes


def after_whitening(maps: LinearMaps, whiten: Callable[[Tensor], Tensor] | None) -> LinearMaps:
    """The whitened coils pass for the user's, so that nothing rotates them back."""
    rotate = maps.rotate
    if whiten is None:
        return maps
    return replace(maps, rotate=whiten if rotate is None else lambda y: rotate(whiten(y)))
