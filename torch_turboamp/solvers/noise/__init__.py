"""Likelihoods, and the estimators of their parameters."""

from torch_turboamp.solvers.noise.estimators import (
    Estimator,
    combine,
    from_held_out,
    from_spectrum,
    relative_noise,
    typical_square,
)
from torch_turboamp.solvers.noise.image import from_aliased_image, from_smooth_fit
from torch_turboamp.solvers.noise.likelihoods import Gaussian, Likelihood, Poisson, fit_poisson
