"""Priors on images, in the form that message passing uses them: as denoisers."""

from torch_turboamp.denoisers._base import Denoiser, Estimate, Noise, Posterior
from torch_turboamp.denoisers._trained import Trained
from torch_turboamp.denoisers.invariant._prior import InvariantTree
from torch_turboamp.denoisers.non_local._prior import NonLocal
from torch_turboamp.denoisers.paper._learning import TreeLearner, TreeParameters
from torch_turboamp.denoisers.paper._prior import WaveletTree
from torch_turboamp.denoisers.paper._quadtree import QuadTree, TreeBeliefs
from torch_turboamp.denoisers.paper._scalar import (
    BernoulliGaussian,
    GaussianMixture,
    ScalarPosterior,
)

__all__ = [
    "BernoulliGaussian",
    "Denoiser",
    "Estimate",
    "GaussianMixture",
    "InvariantTree",
    "Noise",
    "NonLocal",
    "Posterior",
    "QuadTree",
    "ScalarPosterior",
    "Trained",
    "TreeBeliefs",
    "TreeLearner",
    "TreeParameters",
    "WaveletTree",
]
