"""How a solve ended."""

from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    """The outcome for one image. :attr:`message` says what it means and what to do."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2
    NOISE_ASSUMED = 3
    NO_SIGNAL = 4
    UNSUITED_OPERATOR = 5
    INVALID_INPUT = 6
    UNCHECKED = 7
    UNREFINED = 8
    MISMATCH = 9
    OUTLIERS = 10
    OUTLIERS_REMOVED = 11
    NEGATIVE = 12

    @property
    def is_failure(self) -> bool:
        """Whether the image is known to be wrong, rather than rough or unchecked."""
        return self in _FAILURES

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_FAILURES = (
    Status.DIVERGED,
    Status.NO_SIGNAL,
    Status.INVALID_INPUT,
    Status.MISMATCH,
    Status.OUTLIERS,
    Status.NEGATIVE,
)


def failed(status: Tensor) -> Tensor:
    """:attr:`Status.is_failure` for each entry."""
    return torch.stack([status == int(code) for code in _FAILURES]).any(0)


_MESSAGES = {
    Status.CONVERGED: "The estimate has settled.",
    Status.MAX_ITERATIONS: (
        "The estimate was still changing at the last iteration. Allow more iterations."
    ),
    Status.DIVERGED: (
        "The iteration diverged, and the image is the last sound estimate. Use preset='default', "
        "give noise_variance, and check the operator and any denoiser of your own."
    ),
    Status.NOISE_ASSUMED: (
        "The estimate has settled, but what was removed as noise could be fine texture. "
        "Give noise_variance (0 for exact measurements) if you know it."
    ),
    Status.NO_SIGNAL: (
        "The measurements look like white noise, and were removed as such. Check that they belong "
        "to this operator (its patterns, their timing, the pixel order and any mask), or give "
        "noise_variance (0 for exact measurements)."
    ),
    Status.UNSUITED_OPERATOR: (
        "AMP assumes a zero-mean i.i.d. matrix with fewer rows than columns, so this result may "
        "be poor. Use preset='default'."
    ),
    Status.INVALID_INPUT: (
        "The measurements hold NaN or infinity, or none is valid, and the image is zero. Leave "
        "them out with valid=y.isfinite(), and keep at least one."
    ),
    Status.UNCHECKED: "A solver of your own made this image, and nothing checked it.",
    Status.UNREFINED: (
        "The non-local stage diverged and was discarded, so this is the image that "
        "preset='default' gives. It is sound; more measurements would let the stage work."
    ),
    Status.MISMATCH: (
        "The measurements do not fit this operator, so the image is wrong. Likely causes: other "
        "patterns or another mask than were used, readings out of step with the patterns (a "
        "trigger early or late), a wrong pixel order or image shape, an offset in the readings, "
        "or only noise. Check each against the instrument; offset=True fits an offset."
    ),
    Status.OUTLIERS: (
        "Some readings are outliers, and have spoiled the image. Likely causes: a saturated "
        "detector, dropped readings, spikes, a wrong mask, or ordered patterns whose trigger is "
        "early or late. Mend that, or mark those readings as false in valid=. The result's "
        "outlier is the worst."
    ),
    Status.OUTLIERS_REMOVED: (
        "A few readings were outliers, and the image was made without them. Likely causes: a "
        "saturated detector, dropped readings or spikes. The result's rejected marks them."
    ),
    Status.NEGATIVE: (
        "The readings fit only a negative image under a large offset. Likely causes: inverted "
        "patterns (use 1 - patterns), or transmitted intensities with no logarithm taken (use "
        "-log(y / white)). If the image is meant to be negative, give offset=True."
    ),
}
