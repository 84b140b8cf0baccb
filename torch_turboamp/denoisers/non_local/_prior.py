"""The non-local stage of the "best" preset."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import check_count
from torch_turboamp._tensors import diagonal, in_runs
from torch_turboamp.denoisers._base import Denoiser, Estimate, Noise, make_constant, read_constant
from torch_turboamp.denoisers._channels import channel_groups, in_groups, join_estimates
from torch_turboamp.denoisers._stacks import count_frames, from_tall, to_tall
from torch_turboamp.denoisers.invariant._prior import InvariantTree
from torch_turboamp.denoisers.non_local._filter import filter_image
from torch_turboamp.denoisers.non_local._patches import PatchTile, Search, chunk, patch_tiles
from torch_turboamp.denoisers.non_local._tuning import Round, momentum, patch_scale
from torch_turboamp.denoisers.paper._prior import WaveletTree
from torch_turboamp.kernels._library import serves

# Across a stack. A patch of two frames holds its motion, and halves the number of groups.
_ACROSS_FRAMES = Search(patch=2, stride=2, reach=3)
# The leading channels that matching compares: more tell hues apart, fewer are faster.
_MATCHED = 4
# The grid of references moves by these shares of its step, so that no two rounds share its seams.
_SHIFTS = (0, 0), (0.5, 0.5), (0.25, 0.75), (0.75, 0.25), (0.5, 0), (0, 0.5)


class State(NamedTuple):
    matches: tuple[Tensor, ...]  # for each tile, (B, groups, size)
    estimate: Tensor  # that of the last step


class NonLocal(Denoiser):
    """A Gaussian model for each group of similar patches.

    The current estimate of the image picks the groups and gives their covariances, which makes
    the filter a Wiener filter. A solver first converges with ``pilot``, then refines that estimate
    in rounds. Matches are found once a round, and are constants to autograd. In a stack of
    frames, bands or depths, a patch spans two of them, and is matched in their neighbours too.

    Args:
        pilot: the denoiser that gives the first estimate; an :class:`InvariantTree` by default.
        patch_size, group_size: the side of a patch in a middle round, and the patches in a group.
        stride: the pixels between two reference patches of groups, likewise.
        search_radius: the least distance searched in each direction; half that in a stack.
        rounds: sets the length of the stage; a solver matches about twice as often.
        learnable: make the factor on the noise variance, and the pilot's constants, parameters.
    """

    log_strength: float | Tensor

    def __init__(
        self,
        pilot: Denoiser | None = None,
        *,
        patch_size: int = 6,
        group_size: int = 24,
        stride: int = 4,
        search_radius: int = 10,
        rounds: int = 3,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(pilot, InvariantTree | WaveletTree | None):
            raise TypeError(f"pilot must be an InvariantTree or a WaveletTree; got {pilot!r}")
        self.pilot = InvariantTree(learnable=learnable) if pilot is None else pilot
        self.patch_size = check_count("patch_size", patch_size)
        self.group_size = check_count("group_size", group_size)
        self.stride = check_count("stride", stride)
        self.search_radius = check_count("search_radius", search_radius)
        self.rounds = check_count("rounds", rounds)
        make_constant(self, "log_strength", 0.0, learnable)

    def stages(self) -> tuple[Denoiser, ...]:
        return self.pilot, self

    def plan(self, like: Tensor) -> Round:
        return Round(0, 1)

    def round_plan(self, like: Tensor, index: int, count: int) -> Round:
        return Round(index, count)

    def start(self, plan: Round, noisy: Tensor, noise: Noise) -> State:
        assert noise.estimate is not None
        return self.restart(plan, noisy, noise, State((), noise.estimate))

    def restart(self, plan: Round, noisy: Tensor, noise: Noise, state: State) -> State:
        tall, tall_noise = to_tall(*_ahead(plan, noisy, noise, state))
        assert tall_noise.estimate is not None
        image, tiles = tall_noise.estimate[:, :_MATCHED].detach(), self._tiles(plan, tall, noise)

        def match(image: Tensor) -> tuple[Tensor, ...]:
            return tuple(tile.match(image, self.group_size, chunk(image)) for tile in tiles)

        return state._replace(matches=in_runs(match, (image,), self._planes(image, tiles)))

    def step(self, plan: Round, noisy: Tensor, noise: Noise, state: State) -> Estimate:
        tall, tall_noise = to_tall(*_ahead(plan, noisy, noise, state))
        tiles = self._tiles(plan, tall, noise)
        states = [
            tuple(matches[:, None].expand(-1, images, -1, -1) for matches in state.matches)
            for _, images in channel_groups(tall_noise)
        ]
        each = partial(filter_image, plan, tiles, read_constant(self.log_strength, noisy).exp())
        estimate = join_estimates(
            in_groups(each, tall, tall_noise, states, self._planes(tall, tiles))
        )
        assert noise.estimate is not None
        state = state._replace(estimate=noise.estimate)
        if count_frames(noise.stack) == 1:
            return estimate._replace(state=state)
        slope = diagonal(estimate.divergence)[..., None, None].expand_as(tall)
        image, slope = from_tall(estimate.image, noise), from_tall(slope, noise)
        return Estimate.from_slope(image, slope, noise, state)

    def _tiles(self, plan: Round, image: Tensor, noise: Noise) -> list[PatchTile]:
        frames = count_frames(noise.stack)
        scale = patch_scale(plan, min(image.shape[1], _MATCHED), noise)
        patch, stride = (max(1, round(n * scale)) for n in (self.patch_size, self.stride + 1))
        # Other frames hold better matches than distant places.
        reach = self.search_radius if frames == 1 else -(-self.search_radius // 2)
        space = (Search(patch, stride, reach, s) for s in _SHIFTS[plan.number % len(_SHIFTS)])
        return patch_tiles(image, frames, _ACROSS_FRAMES, *space)

    def _planes(self, like: Tensor, tiles: list[PatchTile]) -> int:
        planes = chunk(like) // (tiles[0].count * self.patch_size**2)
        # The kernels are fastest with an image for each thread.
        return max(planes, torch.get_num_threads() * like.shape[1]) if serves(like) else planes


def _ahead(plan: Round, noisy: Tensor, noise: Noise, state: State) -> tuple[Tensor, Noise]:
    """Both images, moved on along the estimate's last change. Annealing has its own momentum."""
    assert noise.estimate is not None
    if not noise.white:
        return noisy, noise
    step = momentum(plan) * (noise.estimate - state.estimate)
    return noisy + step, noise._replace(estimate=noise.estimate + step)
