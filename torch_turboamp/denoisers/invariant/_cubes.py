"""The default prior for a stack under structured aliasing: shrinkage in space and time together.

A snapshot has as many readings as one frame has pixels, so one noisy frame, repeated, explains
them all. A tree that learns its variances settles on that. Here the prior is fixed.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import constant, cosine_basis, reflect
from torch_turboamp.denoisers._tiles import pick

# The side of a cube in pixels. Larger ones suit smooth areas a little better, and cost more.
_SIDE = 8
# The squared threshold at unit frequency, over the noise variance: less aliasing, or more detail.
_THRESHOLD = 6.0
# Of a cosine's frequency across the stack, in half cycles, beside that in space, in half cycles a
# pixel; and for each frame, since more frames need a firmer prior. A higher one takes neighbouring
# frames to be more alike.
_ACROSS = 0.011
# The share of every coefficient that stays. It damps the solver's swings, and slows it.
_KEPT = 0.22
# A factor on the threshold for a cube's mean in each frame. More would flatten a narrow spectrum.
_OF_MEAN = 0.045
# The same for the detail that all frames share: less aliasing, or more detail. It is reached with
# so many other frames that alias into each.
_OF_SHARED, _MOST_OTHERS = 6.0, 7
# A cube is half still if its change is this multiple of its shared detail above the next frequency.
# More is sharper where nothing moves, and leaves more of the mask in what moves slowly.
_STILL, _FINE = 2.0, 0.4
# The weight of the stack's typical cube in that, beside the cube's own. More is safer on video.
_TYPICAL = 4.0
# The squared threshold for the step between two voxels, over the variance: sharp edges against
# texture. Each voxel moves by this share of what its six steps lose; more than a sixth is unstable.
_OF_STEPS, _STEP_LENGTH = 1.7, 1 / 8
# That threshold falls beyond so many planes, which are likely to be a spectrum of fine texture.
_MANY = 12
# Pixels darker than this many deviations say little of a profile, which is then flat.
_DARK = 0.6
# Each pass moves the cubes by these fractions of their size, which spread them most evenly.
_STRIDES = (0.6180, 0.7549, 0.5698)


def shrink_cubes(stack: Tensor, variance: Tensor, noise_share: Tensor, count: Tensor) -> Tensor:
    """Pass number ``count`` () on stacks (B, T, H, W), in an error of ``variance`` (B,).

    Take a cube's 3-D DCT c, at frequencies f in space and t across the stack. The detail of one
    surface has the same profile u across the stack as its mean, and that part is one coefficient:

    shared = u . c,  rest = c - u shared,  c <- u shrunk(shared) + shrunk(rest)
    shrunk(c) = c (kept + (1 - kept) max(0, 1 - limit / c^2))
    limit = threshold variance (|f|^2 + (across T t)^2)

    What changes across the stack aliases into the shared part. So in a still cube, that part's
    limit falls to the ``noise_share`` (B,) of the variance that is noise in the readings. Last,
    the steps between neighbouring voxels are shrunk.
    """
    batch, frames, height, width = stack.shape
    late, down, right = (count * constant(_STRIDES, stack)).frac()
    # All frames at once suit still scenes and spectra, and half of them suit fast motion.
    length = torch.where(count % 2 == 0, frames, (frames + 1) // 2)
    in_time, t = _windowed_cosines(frames, length, late)
    cosines = cosine_basis(_SIDE, stack)
    in_space = torch.kron(cosines, cosines)
    f = torch.arange(_SIDE, dtype=stack.dtype, device=stack.device) / _SIDE
    f = f[:, None].hypot(f).view(-1, 1)[1:]
    variance, noise_share = variance.view(-1, 1, 1, 1), noise_share.view(-1, 1, 1, 1)
    within, across = (
        _THRESHOLD * variance * x for x in (f**2, (_ACROSS * frames * t[:, None, None]) ** 2)
    )

    pixels, back = _squares(height, width, down, right)
    cubes = pick(in_time.T @ stack.flatten(2), pixels).view(batch, frames, _SIDE**2, -1)
    mean, detail = (in_space.T @ cubes).split([1, _SIDE**2 - 1], 2)
    flat = in_time.sum(0)[:, None, None] / math.sqrt(frames)
    level = (flat * mean).sum(1, keepdim=True)
    u = mean + flat * (_DARK * _SIDE) * level.sign() * variance.sqrt()
    u = u * (u.square().sum(1, keepdim=True) + _least(u)).rsqrt()
    shared, swing = (u * detail).sum(1, keepdim=True), mean - flat * level
    rest = torch.addcmul(detail, u, shared, value=-1)

    energy, shared_energy, swing_energy = rest.square(), shared.square(), swing.square()
    aliased = noise_share + (1 - noise_share) * _moving(energy, swing_energy, shared_energy, f)
    others = min(1, (frames - 1) / _MOST_OTHERS)
    shared = _shrunk(shared, shared_energy, _OF_SHARED * others * aliased * within)
    detail = _shrunk(rest, energy, within + across).addcmul(u, shared)
    mean = flat * level + _shrunk(swing, swing_energy, _OF_MEAN * across)
    cubes = in_space @ torch.cat([mean, detail], 2)
    stack = (in_time @ pick(cubes.flatten(2), back)).view(stack.shape)
    return _with_steps_shrunk(stack, _OF_STEPS * min(others, (_MANY / frames) ** 2) * variance)


def _with_steps_shrunk(stack: Tensor, limit: Tensor) -> Tensor:
    """Shrinks the differences between neighbouring voxels, which clears the cosines' ripples."""
    result = stack
    for dim in 1, 2, 3:
        step, margins = stack.diff(dim=dim), (0, 0) * (3 - dim)
        lost = step * limit / torch.maximum(step.square(), limit + _least(step))
        result = result.add(F.pad(lost, (*margins, 1, 1)).diff(dim=dim), alpha=_STEP_LENGTH)
    return result


def _moving(rest: Tensor, swing: Tensor, shared: Tensor, f: Tensor) -> Tensor:
    """From 0 to 1 for each cube, by the energies of its coefficients.

    Motion changes the coarse ones, which are measured best. The fine shared ones would hold its
    aliasing. Where most cubes move, the slowest are taken to move too.
    """
    coarse, fine = ((x / x.sum()).T for x in (f**-2, (f > _FINE).to(f.dtype)))
    change = (coarse @ rest + swing).mean(1, keepdim=True) + _least(f)
    odds = 2 * (change.log() - (_STILL * fine @ shared + _least(f)).log())
    return odds.logaddexp(odds.mean(3, keepdim=True) + math.log(_TYPICAL)).sigmoid()


def _shrunk(c: Tensor, energy: Tensor, limit: Tensor) -> Tensor:
    lost = limit / torch.maximum(energy, limit + _least(c))
    return torch.addcmul(c, c, lost, value=_KEPT - 1)


def _least(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** (1 / 2)


def error_pattern(removed: Tensor) -> Tensor:
    """Where the error of stacks (B, T, H, W) lies: where much is ``removed`` from any frame."""
    energy = removed.square().mean(1, keepdim=True)
    local = F.avg_pool2d(energy, _SIDE + 1, 1, _SIDE // 2, count_include_pad=False)
    return (local + _least(local)).expand_as(removed)


def _windowed_cosines(frames: int, length: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
    """The DCTs of runs of ``length`` frames as columns, and their half cycles in all frames."""
    index = torch.arange(frames, dtype=phase.dtype, device=phase.device)
    first = index - (index - (phase * length).floor() * (length < frames)) % length
    start = first.clamp_min(0)
    size, place = (first + length).clamp_max(frames) - start, index - start
    cosines = torch.cos(math.pi * (place[:, None] + 1 / 2) * place / size)
    inside = start[:, None] == start
    return inside * cosines * ((1 + place.sign()) / size).sqrt(), place * frames / size


def _squares(height: int, width: int, down: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The pixels of a moved grid of squares, by place in a square and then by square, mirrored at
    the border; and each pixel's position in that list."""
    axes = []
    for size, phase in (height, down), (width, right):
        count, offset = -(-(size - 1) // _SIDE) + 1, (phase * _SIDE).long()
        canvas = torch.arange(count * _SIDE, device=phase.device)
        moved = canvas[:size] + offset
        source = reflect(canvas - offset, size).view(count, _SIDE).T
        axes.append((source, moved % _SIDE, moved // _SIDE))
    (rows, row_place, row_square), (columns, column_place, column_square) = axes
    pixels = rows[:, None, :, None] * width + columns[:, None]
    across, squares = columns.shape[1], rows.shape[1] * columns.shape[1]
    by_row = row_place * _SIDE * squares + row_square * across
    return pixels.flatten(), (by_row[:, None] + (column_place * squares + column_square)).flatten()
