"""Other ways to run one step on a batch: compiled, in runs that fit a cache, or recomputed."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import concatenate, map_tensors, select, take

# A named tuple of batch-first tensors, whose first field no step changes.
S = TypeVar("S", bound=tuple)

# The pixels that a compiled step takes at once on a CPU: more leave the cache, fewer cost calls.
_RUN_PIXELS = 131_072
# Every operator, preset and size is another graph of the same code.
_MOST_GRAPHS = 128


def compiled(step: Callable[[S], S]) -> Callable[[S], S]:
    graph = torch.compile(step, fullgraph=True, dynamic=False)
    return torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS)(graph)


def in_equal_runs(step: Callable[[S], S], images: Tensor) -> Callable[[S], S]:
    """``step`` for any part of a batch of such ``images``, in runs of one size and one graph."""
    size = -(-len(images) // -(-images.numel() // _RUN_PIXELS))

    def stepped(state: S) -> S:
        count = len(state[-1])
        numbers = torch.arange(count + -count % size, device=images.device).clamp_max(count - 1)
        runs = [step(take(state, run))[1:] for run in numbers.split(size)]
        return type(state)(state[0], *select(concatenate(runs), slice(count)))

    return stepped


def recomputed(function: Callable[[S], S], state: S) -> S:
    """Checkpoint with the tensors as direct arguments, which an outer checkpoint can then free."""
    leaves: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        leaves.append(tensor)
        return torch.empty(0)

    layout = map_tensors(collect, state)
    # A replay must see which tensors are one and the same, since `choose` skips those.
    distinct = {id(leaf): leaf for leaf in leaves}
    places = [list(distinct).index(id(leaf)) for leaf in leaves]

    def call(*tensors: Tensor) -> S:
        supply = (tensors[place] for place in places)
        return function(map_tensors(lambda _: next(supply), layout))

    # A denoiser may draw random numbers. Their generator cannot be read in a graph capture.
    return checkpoint(
        call, *distinct.values(), use_reentrant=False, preserve_rng_state=can_read(leaves[0])
    )
