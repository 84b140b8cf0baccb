"""The orthonormal 2-D wavelet transform and its quad-tree layout."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import ptwt
import pywt
import torch
from torch import Tensor, nn

from torch_turboamp._checks import check_count
from torch_turboamp._tensors import constant, map_tensors

__all__ = ["Pyramid", "WaveletTransform"]

T = TypeVar("T")


class Pyramid(NamedTuple):
    """Wavelet coefficients, or any quantity with one value per coefficient.

    ``approximation`` is (..., h, w). ``details`` runs from coarse to fine, each level
    (..., 3, h_j, w_j) in PyWavelets' order: horizontal, vertical, diagonal. The children of
    ``details[j][..., o, a, b]`` are ``details[j + 1][..., o, 2a:2a+2, 2b:2b+2]``.
    """

    approximation: Tensor
    details: tuple[Tensor, ...]

    def flatten(self) -> Tensor:
        """All coefficients as (..., N): the approximation, then each level from coarse to fine."""
        levels = [level.flatten(-3) for level in self.details]
        return torch.cat([self.approximation.flatten(-2), *levels], dim=-1)


class WaveletTransform(nn.Module):
    """Periodic orthonormal wavelet transform over the last two dimensions.

    Half precision is computed in float32, and returned as it came.

    Args:
        levels: depth (J in the paper). Both sides must be multiples of ``2 ** levels``.
        wavelet: the name of an orthogonal PyWavelets wavelet.
    """

    def __init__(self, levels: int = 4, wavelet: str = "haar") -> None:
        super().__init__()
        self.levels = check_count("levels", levels, most=12)
        if wavelet not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(
                "wavelet must name an orthogonal wavelet, such as 'haar', 'db2', 'sym4' or "
                f"'coif1'; got {wavelet!r}"
            )
        self.wavelet = wavelet
        self._bank = pywt.Wavelet(wavelet).filter_bank

    def extra_repr(self) -> str:
        return f"levels={self.levels}, wavelet={self.wavelet!r}"

    def forward(self, image: Tensor) -> Pyramid:
        """Analyse (..., H, W)."""
        self._check_sides(tuple(image.shape[-2:]))
        return _at_working_precision(self._analyse, image, image)

    def inverse(self, pyramid: Pyramid) -> Tensor:
        """Synthesise (..., H, W). This is also the adjoint."""
        return _at_working_precision(self._synthesise, pyramid, pyramid.approximation)

    def _analyse(self, image: Tensor) -> Pyramid:
        filters = self._filters(image)
        overlap = len(self._bank[0]) // 2 - 1
        approximation = image.reshape(-1, *image.shape[-2:])
        details: list[Tensor] = []
        for _ in range(self.levels):
            # ptwt has no periodic mode: wrap the input, and drop what its zero padding touched.
            bands: Any = ptwt.wavedec2(_wrap(approximation, overlap), filters, level=1, mode="zero")
            approximation = _trim(bands[0], overlap)
            level = _trim(torch.stack(bands[1], dim=-3), overlap)
            details.insert(0, level.reshape(*image.shape[:-2], *level.shape[-3:]))
        approximation = approximation.reshape(*image.shape[:-2], *approximation.shape[-2:])
        return Pyramid(approximation, tuple(details))

    def _synthesise(self, pyramid: Pyramid) -> Tensor:
        filters = self._filters(pyramid.approximation)
        overlap = len(self._bank[0]) // 2 - 1
        image = pyramid.approximation.reshape(-1, *pyramid.approximation.shape[-2:])
        for level in pyramid.details:
            high = _wrap(level.reshape(-1, *level.shape[-3:]), overlap).unbind(-3)
            bands = (_wrap(image, overlap), ptwt.WaveletDetailTuple2d(*high))
            image = _trim(ptwt.waverec2(bands, filters), overlap)
        return image.reshape(*pyramid.approximation.shape[:-2], *image.shape[-2:])

    def unflatten(self, coefficients: Tensor, image_shape: tuple[int, int]) -> Pyramid:
        """Undo :meth:`Pyramid.flatten` for images of ``image_shape``."""
        self._check_sides(image_shape)
        height, width = (side >> self.levels for side in image_shape)
        shapes = [(3, height << j, width << j) for j in range(self.levels)]
        sizes = [height * width] + [3 * h * w for _, h, w in shapes]
        low, *levels = coefficients.split(sizes, dim=-1)
        details = (level.unflatten(-1, shape) for level, shape in zip(levels, shapes, strict=True))
        return Pyramid(low.unflatten(-1, (height, width)), tuple(details))

    def _filters(self, like: Tensor) -> Any:
        return ptwt.WaveletTensorTuple(*(constant(tuple(taps), like) for taps in self._bank))

    def _check_sides(self, shape: tuple[int, ...]) -> None:
        step = 2**self.levels
        if len(shape) != 2 or shape[0] % step or shape[1] % step:
            raise ValueError(
                f"a {self.levels}-level transform needs a height and a width that are multiples "
                f"of {step}; got {shape}. Pad the image or use fewer levels."
            )


def _at_working_precision(function: Callable[[Any], T], values: Any, like: Tensor) -> T:
    """ptwt takes float32 and float64 only, so half precision is widened, and cast back."""
    with torch.autocast(like.device.type, enabled=False):
        if like.dtype not in (torch.float16, torch.bfloat16):
            return function(values)
        result = function(map_tensors(Tensor.float, values))
    return map_tensors(lambda x: x.to(like.dtype), result)


def _wrap(x: Tensor, margin: int) -> Tensor:
    """Extend the last two dimensions periodically, by more than a period if need be."""
    if margin:
        for dim in (-2, -1):
            size = x.shape[dim]
            x = x.index_select(dim, torch.arange(-margin, size + margin, device=x.device) % size)
    return x


def _trim(x: Tensor, margin: int) -> Tensor:
    return x[..., margin:-margin, margin:-margin] if margin else x
