"""A prior on the value of a pixel: the image's own histogram, as a mixture of Gaussians.

Each component covers the pixels between two quantiles. Where many pixels share a value, as on the
ground between stars or in a binary pattern, components are narrow and draw their neighbours in.
Where values are spread out, they are wide and change nothing.
"""

import math

import torch
from torch import Tensor

from torch_turboamp._tensors import constant

# More components resolve more levels, and cost a pass over the image each.
_COMPONENTS = 16
# The quantiles are spaced in log-odds, out to the extreme pixels. This is the slope of that spacing
# at the median over its mean: a lower one gives the bulk more of them, and the tails fewer.
_CENTRAL_SLOPE = 0.4
# A component's variance over the square of its range. Less is sharper, and leaves false levels.
_WIDTH = 0.5


def draw_to_levels(image: Tensor, variance: Tensor) -> Tensor:
    """The posterior mean of each pixel of (B, C, H, W), in noise of this ``variance``."""
    pixels = image.flatten(2)
    ranks = _ranks(pixels.shape[2])
    knots = pixels.sort(2).values.index_select(2, constant(ranks, image.new_empty(0).long()))
    counts, variance = (constant(ranks, image).diff() + 1)[:, None], variance.flatten(2)
    low, high = knots[..., :-1, None], knots[..., 1:, None]
    precisions = 1 / (_WIDTH * (high - low).square() + variance[:, :, None])
    distances = pixels[:, :, None] - (low + high) / 2
    slopes, prior = distances * precisions, counts.log() + precisions.log() / 2
    shares = torch.addcmul(prior, slopes, distances, value=-1 / 2).softmax(2)
    return (pixels - variance * (shares * slopes).sum(2)).view_as(image)


def _ranks(count: int) -> tuple[int, ...]:
    places = (2 * k / _COMPONENTS - 1 for k in range(1, _COMPONENTS))
    odds = (math.pow(count, t * (_CENTRAL_SLOPE + (1 - _CENTRAL_SLOPE) * t * t)) for t in places)
    return 0, *(round((count - 1) * x / (1 + x)) for x in odds), count - 1
