"""The best connected-subtree approximation, in the order of condensing sort and select (CSSA)."""

import torch

from torch_turboamp._tensors import enlarge
from torch_turboamp.baselines._dictionary import by_parent
from torch_turboamp.wavelet import Pyramid


def tree_priority(energies: Pyramid) -> Pyramid:
    """The mean energy of the supernode that CSSA would condense each coefficient into.

    No child scores above its parent, so the K highest scores, with ties going to the coarser
    level, are a rooted subtree. Whenever K ends a supernode, no subtree of that size holds more
    energy. The approximation coefficients score highest of all.

    CSSA merges one node at a time. Its result is the isotonic regression of the energies on the
    tree, which takes one pass up and one down for all nodes at once.
    """
    means = [energies.details[-1]]
    below = means[0][..., None]  # (..., h, w, nodes): the scores within each node's subtree
    for level in energies.details[-2::-1]:
        below = by_parent(below.movedim(-1, 0)).movedim(0, -1).flatten(-2)
        # A node absorbs its highest-scoring descendants for as long as that raises its mean.
        ranked = torch.cat([level[..., None], below.sort(descending=True).values], dim=-1)
        counts = torch.arange(1, ranked.shape[-1] + 1, device=level.device)
        mean, absorbed = (ranked.cumsum(-1) / counts).max(-1, keepdim=True)
        below = torch.where(counts <= absorbed + 1, mean, ranked)
        means.insert(0, mean[..., 0])
    for j in range(1, len(means)):
        means[j] = torch.minimum(means[j], enlarge(means[j - 1], 2, 2))
    top = means[0].amax((-3, -2, -1))[..., None, None]
    return Pyramid(top + energies.approximation, tuple(means))
