"""The last check of a solve that learned its noise."""

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import choose
from torch_turboamp.solvers import _noise
from torch_turboamp.solvers._linear import LEAST_RIDGE, correct
from torch_turboamp.solvers._state import Iterate
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers._system import System


def settle_noise(system: System, state: Iterate, error: Tensor) -> tuple[Tensor, Tensor]:
    """The image and its status, given that learned noise may have been the image's own grain.

    Were the measurements exact, removing noise would cost the energy removed. That only matters
    where it outweighs all that was recovered beyond the minimum-norm solution. A little is then
    put back, and more is reported.
    """
    data, image, status = state.data, state.image, state.status
    known = state.spread.flatten() >= 0.1  # from the singular values
    if data.noise is not None or (not system.fixed_length and can_read(known) and known.all()):
        return image, status
    measured = system.forward(image, data)
    ridge = torch.full_like(state.error, 100 * LEAST_RIDGE)
    grain = correct(system, data, data.y - measured, ridge)[0]
    fitted = image + grain
    visible, moments = correct(system, data, data.y, ridge)
    removed, recovered = (x.square().mean((1, 2, 3)) for x in (grain, fitted - visible))
    contrast = _noise.contrast(image).flatten()
    unmeasured = (1 - moments.gain / system.pixels) / (1 - state.share).clamp_min(1e-6)
    error = (error * unmeasured.clamp(0, 1)).mean((1, 2, 3))
    doubtful = (removed > recovered + 0.1 * error + 1e-9) & ~known
    slight = removed < 0.005 * contrast
    verdict = torch.where(removed > contrast, int(Status.NO_SIGNAL), int(Status.NOISE_ASSUMED))
    report = doubtful & ~slight & (status == int(Status.CONVERGED))
    return choose(doubtful & slight, fitted, image), torch.where(report, verdict, status)
