"""What the trained, unrolled networks share: checkpoints, shrinkage and padded blocks."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_turboamp.operators import Block, Fourier, Operator
from torch_turboamp.operators._block import block_readings
from torch_turboamp.operators._maps import Function

Checkpoint = str | PathLike[str] | Mapping[str, Tensor]
Weights = dict[str, Tensor]

SHRINKAGE = ("conv1_forward", "conv2_forward", "conv1_backward", "conv2_backward")
# On a CPU, feature maps of about this many pixels stay in cache from one convolution to the next.
_CPU_CHUNK_PIXELS = 2**14


class Phase(nn.Module):
    """The weights of a gradient step and of the learned correction that follows it."""

    _names: tuple[str, ...]  # of the filters, in the order in which they are applied

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.step = nn.Parameter(weights["lambda_step"].clone())
        self.threshold = nn.Parameter(weights["soft_thr"].clone())
        self.filters = nn.ParameterList(
            weights[name].clone(memory_format=torch.channels_last) for name in self._names
        )


class ImagePhase(Phase):
    """A phase that hands on nothing but the image."""

    def forward(self, x: Tensor, gradient: Tensor, chunk: int) -> Tensor:
        x = x - self.step.to(x.dtype) * gradient
        return x + torch.cat([self._correction(part) for part in x.split(chunk)])

    def _correction(self, x: Tensor) -> Tensor:
        lift, *filters = (weight.to(x.dtype) for weight in self.filters)
        threshold = self.threshold.to(x.dtype)
        x = shrinkage(convolve(one_plane(x), lift), filters[:4], lambda _: threshold)
        return self._project(x, filters[4:])[:, 0]

    def _project(self, x: Tensor, filters: list[Tensor]) -> Tensor:
        """From the feature planes back to one."""
        return convolve(x, *filters)


def shrinkage(x: Tensor, filters: list[Tensor], threshold: Callable[[Tensor], Tensor]) -> Tensor:
    """A learned transform of planes (B, C, H, W), a soft threshold, and a learned inverse."""
    x = convolve(convolve(x, filters[0]).relu_(), filters[1])
    x = x.sign().mul_(x.abs().sub_(threshold(x)).relu_())  # A threshold may be negative.
    return convolve(convolve(x, filters[2]).relu_(), filters[3])


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return F.conv2d(x, weight, bias, padding=1)


def one_plane(x: Tensor) -> Tensor:
    """Images (B, H, W) as (B, 1, H, W), in the channels-last layout that convolves fastest."""
    return x[..., None].permute(0, 3, 1, 2)


def chunk_size(x: Tensor, pixels: int) -> int:
    """How many of a batch's images, of so many pixels each, to convolve at a time."""
    return max(1, _CPU_CHUNK_PIXELS // pixels) if x.is_cpu else len(x)


def block_inverse(op: Block) -> Tensor:
    return op.cached("block inverse", lambda: torch.linalg.pinv(op.matrix.double()))


def prepare_inverse(op: Operator) -> None:
    if isinstance(op, Block):
        block_inverse(op)
    elif not isinstance(op, Fourier):
        op.prepare()


def image_problem(op: Operator, y: Tensor) -> tuple[Tensor, Function]:
    """The first estimate (B, H, W), and the gradient of the squared residual at an estimate.

    The step sizes were learned for orthonormal rows, where the pseudo-inverse is the adjoint.
    Using it keeps them valid for any other rows.
    """
    back = op.adjoint if isinstance(op, Fourier) else op.pseudo_inverse
    return back(y).real, lambda x: back(op(x) - y).real


def padded_problem(op: Block, y: Tensor, back: Tensor) -> tuple[Tensor, Function]:
    """The same on the image padded to whole blocks, whose padding is an unknown like the rest.

    ``back`` (pixels, m) takes a block's residual to its pixels.
    """
    matrix, back, blocks = op.matrix.to(y.dtype), back.to(y.dtype), block_readings(op, y)
    height, width = op.block_size

    def join(residual: Tensor) -> Tensor:
        x = (residual @ back.T).unflatten(-1, (height, width)).transpose(-3, -2)
        return x.flatten(-2).flatten(-3, -2)

    def gradient(x: Tensor) -> Tensor:
        x = x.unflatten(-1, (-1, width)).unflatten(-3, (-1, height)).transpose(-3, -2)
        return join(x.flatten(-2) @ matrix.T - blocks)

    return join(blocks), gradient


@contextmanager
def reading(
    checkpoint: Checkpoint, network: str, key: str
) -> Iterator[tuple[Weights, list[Weights]]]:
    """Yield a state dict's own weights and each phase's. A missing one is a ``ValueError``."""
    name = "the checkpoint" if isinstance(checkpoint, Mapping) else str(checkpoint)
    problem = f"{name} is not {network} state dict, with keys such as module.{key}"
    if isinstance(checkpoint, Mapping):
        state = checkpoint
    else:
        try:
            state = torch.load(checkpoint, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError) as error:
            raise ValueError(problem) from error
    own: Weights = {}
    phases: dict[int, Weights] = {}
    try:
        for path, value in state.items():
            path = path.removeprefix("module.").removeprefix("fcs.")
            number, _, weight = path.partition(".")
            if number.isdigit():
                phases.setdefault(int(number), {})[weight] = value.detach()
            else:
                own[path] = value.detach()
        yield own, [phases[number] for number in range(max(phases) + 1)]
    except (AttributeError, KeyError, ValueError) as error:
        raise ValueError(problem) from error
