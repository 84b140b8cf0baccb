"""A stack of frames, bands or depths, as one tall image of few channels."""

from torch import Tensor

from torch_turboamp.denoisers._base import Noise


def count_frames(stack: tuple[int, int, int] | None) -> int:
    """T; or 1 where there is no stack."""
    return stack[1] if stack else 1


def to_tall(noisy: Tensor, noise: Noise) -> tuple[Tensor, Noise]:
    """(B, G T P, H, W) as (B, G P, T H, W), and its noise, which is alike in all frames."""
    if noise.stack is None:
        return noisy, noise
    stack = noise.stack

    def tall(x: Tensor) -> Tensor:
        return x.unflatten(1, stack).transpose(2, 3).flatten(3, 4).flatten(1, 2)

    blocks = noise.covariance.unflatten(2, stack).unflatten(1, stack)
    covariance = blocks.diagonal(dim1=2, dim2=5).mean(-1).flatten(3).flatten(1, 2)
    profile = None if noise.profile is None else tall(noise.profile.expand_as(noisy))
    estimate = None if noise.estimate is None else tall(noise.estimate)
    return tall(noisy), Noise(covariance, profile, None, noise.white, estimate)


def from_tall(image: Tensor, noise: Noise) -> Tensor:
    """The way back to the channels of ``noise``."""
    if noise.stack is None:
        return image
    groups, frames, _ = noise.stack
    return image.unflatten(2, (frames, -1)).unflatten(1, (groups, -1)).transpose(2, 3).flatten(1, 3)
