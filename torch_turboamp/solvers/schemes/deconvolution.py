"""A limit on deconvolution, for a kernel that is known only nearly."""

import torch
from torch import Tensor

from torch_turboamp.solvers._base import Recovery
from torch_turboamp.solvers._statistics import FLOOR, centred, mean_square, phase_in
from torch_turboamp.solvers._status import Status

# Rings of frequencies out to the side of the spectrum, with one more for its corners.
_RINGS = 10
# Power must fall at least as this power of the frequency. More is safer under a wrong kernel, and
# keeps less of a fine scene under the right one.
_FALL = 3.0
# A frequency is weak below this share of the mean gain in power. More, likewise.
_WEAK = 0.1
# A ring is weak if this share of it is. Sampled k-space has strong frequencies in every ring.
_NEARLY_ALL = 0.95
# A ring of fewer frequencies shows nothing.
_FEWEST = 20
# The status reports it when this share of the contrast has gone.
_MUCH = 0.05
# Readings with less noise than this were computed, and by an operator that is known.
_COMPUTED = 10 * FLOOR


def with_falling_spectrum(transfer: Tensor, found: Recovery) -> Recovery:
    """Holds the spectrum, where it is weakly measured, to the fall that scenes have.

    A kernel that is a little too wide fits any readings, by amplifying what it passes least. No
    misfit shows that, and the less noise there is, the further it goes. From the last ring of
    frequencies that is well measured,

    gain = the least so far of level / level,  level = power * frequency^fall

    The power of a ring is its geometric mean, so that a periodic texture does not count.
    """
    image, shape = found.image, found.image.shape[2:]
    spectrum = torch.fft.rfft2(image)
    down, across = (
        frequencies(side, dtype=image.dtype, device=image.device)
        for frequencies, side in zip((torch.fft.fftfreq, torch.fft.rfftfreq), shape, strict=True)
    )
    ring = (torch.hypot(down[:, None], across) * 2 * _RINGS).floor().clamp_max(_RINGS).flatten()
    numbers = torch.arange(_RINGS + 1, dtype=image.dtype, device=image.device)
    members, weak = (ring[:, None] == numbers).to(image.dtype), transfer < _WEAK
    count = members.sum(0)
    faint = weak.flatten(1).to(image.dtype) @ members > _NEARLY_ALL * count
    unused = ~(faint | faint.roll(-1, 1)) | (count < _FEWEST)
    logs = (spectrum.real.square() + spectrum.imag.square() + FLOOR).mean(1).log().flatten(1)
    level = logs @ members / count.clamp_min(1) + _FALL * (numbers + 1 / 2).log()
    least = level.masked_fill(unused, torch.inf).cummin(1).values.minimum(level)
    loss = (faint * (1 - (least - level).exp())) @ members.T
    loss = loss.view(-1, 1, *spectrum.shape[2:]) * weak * phase_in(found.noise, _COMPUTED)
    removed = torch.fft.irfft2(spectrum * loss, shape)
    much = (mean_square(removed) > _MUCH * mean_square(centred(image))).flatten()
    doubtful = much & (found.status == int(Status.CONVERGED))
    status = torch.where(doubtful, int(Status.NOISE_ASSUMED), found.status)
    return found._replace(image=image - removed, status=status)
