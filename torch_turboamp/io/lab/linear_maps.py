"""The operator of an instrument that only the command describes."""

import numpy as np
import torch
from torch import Tensor

from torch_turboamp.operators import Convolution, LinearMaps, Operator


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
