"""Which images are worth the trial of a second prior, which takes many products."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_turboamp._tensors import signs, take
from torch_turboamp.denoisers import Denoiser, Noise
from torch_turboamp.solvers._base import Recovery
from torch_turboamp.solvers._loop import State, V
from torch_turboamp.solvers._parts import Parts
from torch_turboamp.solvers.diagnostics.ambiguity import DROWNED
from torch_turboamp.solvers.problem import Prior

# The rival's passes, and the probe's size over the noise's.
_PASSES, _PROBE = 3, 0.3
# Its error may be this much higher, since annealing gains it more than one pass shows. Less spares
# more photographs, and misses scenes. Errors count as the second share of the noise at the least.
_SLACK, _LEAST_ERROR = 0.12, 0.05


def invited(parts: Parts[V], prior: Prior, state: State[V], found: Recovery) -> Tensor:
    """The numbers of the images on which the prior's rival is worth a trial."""
    rival = prior.denoiser.rival()
    if rival is None or not prior.system.may_look(found.image):
        return state.status[:0]
    suited = prior.invites(rival, found.image)
    if prior.system.is_stack:  # whose prior takes points for noise, and leaves no sign of them
        suited = suited | (found.noise > DROWNED * state.data.contrast).flatten()
    numbers = suited.nonzero()[:, 0]
    if not len(numbers):
        return numbers
    state = take(state, numbers)
    noisy, noise = parts.scheme.denoiser_input(state)
    if not noise.white or noise.profile is not None:
        return numbers
    noise = noise._replace(estimate=state.variables.image)
    return numbers[_denoises_as_well(prior, rival, noisy, noise, state.prior)]


@torch.no_grad()
def _denoises_as_well(
    first: Prior, rival: Denoiser, noisy: Tensor, noise: Noise, state: object
) -> Tensor:
    """(B,), by Stein's unbiased estimate of each one's error in white noise.

    error / variance = mean((image - noisy)^2) / variance + 2 divergence - 1
    """
    second = replace(first, denoiser=rival, plan=rival.plan(noisy))
    deviation, probe = noise.variance.sqrt()[..., None, None], signs(noisy.shape[1:], noisy)

    def by_first(x: Tensor) -> Tensor:
        return first.step(x, noise, state).image

    def by_second(x: Tensor) -> Tensor:
        learned = second.restart(x, noise, state)
        for _ in range(_PASSES):
            image, _, _, learned = second.step(x, noise, learned)
        return image

    errors = []
    for denoise in by_first, by_second:
        image = denoise(noisy)
        slope = (denoise(noisy + _PROBE * deviation * probe) - image) * probe / _PROBE
        terms = ((image - noisy) / deviation).square() + 2 * slope / deviation - 1
        errors.append(terms.mean((1, 2, 3)))
    return errors[1] - errors[0] < _SLACK * errors[0].clamp_min(_LEAST_ERROR)
