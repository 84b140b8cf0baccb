"""The Wiener filter for a group of similar patches."""

import torch
from torch import Tensor

from torch_turboamp._tensors import invert_lower

# The least noise, over a group's energy. It keeps the inverse clear of rounding.
LEAST_RIDGE = 1e-6
# Rows solved at once. MKL shares each larger triangular solve among its threads, which makes
# it ten times slower.
_PANEL = 12


def wiener(
    patches: Tensor,
    guide: Tensor,
    precision: Tensor | None,
    ridge: Tensor,
    mean_ridge: Tensor,
    cosines: Tensor,
) -> tuple[Tensor, Tensor]:
    """The noise in groups (groups, m, n), and each filter's rank. Both stacks are overwritten.

    With P and G the patches and the guide's, each less its mean patch, and S = diag(precision):

    L L^T = S^1/2 G G^T S^1/2 + ridge I,  W = L^-1 S^1/2 G,  removed = P - P W^T W,  rank = |W|^2

    By Woodbury's identity, that is the Wiener filter for the covariance G^T S G in noise of
    variance ``ridge``. ``precision`` (groups, m, 1) is None where all patches have unit noise.
    """
    if precision is None:
        mean, guide_mean = patches.mean(1, keepdim=True), guide.mean(1, keepdim=True)
        mean_ridge = mean_ridge / patches.shape[1]
    else:
        whole = precision.sum(1, keepdim=True)
        shares, mean_ridge = (precision / whole).mT, mean_ridge / whole
        mean, guide_mean = torch.bmm(shares, patches), torch.bmm(shares, guide)
    patches, guide = _less(patches, mean), _less(guide, guide_mean)
    if precision is not None:
        guide = guide * precision.sqrt()
    gram = torch.bmm(guide, guide.mT)
    energy = gram.diagonal(dim1=1, dim2=2)
    energy += ridge[:, 0] + LEAST_RIDGE * energy.sum(1, keepdim=True)
    solved = _substitute(torch.linalg.cholesky_ex(gram).L, guide)
    noisy = patches + _noise_in_mean(mean, guide_mean, mean_ridge, cosines)
    removed = noisy.baddbmm_(torch.bmm(patches, solved.mT), solved, alpha=-1)
    return removed, torch.linalg.vector_norm(solved, dim=(1, 2), keepdim=True).square()


def _substitute(lower: Tensor, guide: Tensor) -> Tensor:
    """lower^-1 guide, a panel of rows at a time."""
    done: list[Tensor] = []
    for factors, rows in zip(lower.split(_PANEL, 1), guide.split(_PANEL, 1), strict=True):
        blocks = factors.split(_PANEL, 2)
        for block, earlier in zip(blocks, done, strict=False):
            rows = torch.baddbmm(rows, block, earlier, alpha=-1)
        done.append(torch.bmm(invert_lower(blocks[len(done)]), rows))
    return torch.cat(done, 1)


def patch_cosines(basis: Tensor, channels: Tensor) -> Tensor:
    """(side C side, n): each channel's 2-D DCT, without the mean, which is left alone."""
    cosines = torch.einsum("xu,cd,yv->xcyduv", basis, channels, basis)
    return cosines.flatten(4)[..., 1:].flatten(3).flatten(0, 2)


def _less(patches: Tensor, mean: Tensor) -> Tensor:
    return patches - mean if mean.requires_grad else patches.sub_(mean)


def _noise_in_mean(mean: Tensor, guide: Tensor, variance: Tensor, cosines: Tensor) -> Tensor:
    """The noise in each group's mean patch, by a Wiener filter in its DCT."""
    ours, theirs = (x.view(x.shape[0], -1, len(cosines)) @ cosines for x in (mean, guide))
    return ((ours * variance / (variance + theirs.square())) @ cosines.T).view(mean.shape)
