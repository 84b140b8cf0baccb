"""What a solver's status means, and which of the command's flags remedy it."""

from typing import NamedTuple

from torch_turboamp import Status
from torch_turboamp.io.lab import Instrument


class Remedy(NamedTuple):
    action: str  # with {} in the place of the flags
    flags: str = ""

    def __str__(self) -> str:
        return f"{self.action.format(self.flags)}."


class Advice(NamedTuple):
    finding: str
    remedies: tuple[Remedy, ...] = ()


_DEFAULT_PRESET = Remedy("Use {}", "--preset default")
_KNOWN_NOISE = Remedy("If you know the noise, give it with {}, or 0 if exact", "--noise-variance V")
_LEAVE_OUT = Remedy("Measure them again, or mark them in a file for {}", "--valid FILE")

ADVICE = {
    Status.CONVERGED: Advice("The estimate has settled."),
    Status.MAX_ITERATIONS: Advice(
        "The estimate was still changing at the last iteration.",
        (Remedy("Allow more with {}", "--iterations N"),),
    ),
    Status.DIVERGED: Advice(
        "The iteration diverged, and the image is the last sound estimate.",
        (_DEFAULT_PRESET, _KNOWN_NOISE),
    ),
    Status.NOISE_ASSUMED: Advice(
        "The estimate has settled, but what was removed as noise could be fine texture.",
        (_KNOWN_NOISE,),
    ),
    Status.NO_SIGNAL: Advice(
        "The measurements look like white noise, and were removed as such: they may belong to "
        "another operator.",
        (_KNOWN_NOISE,),
    ),
    Status.UNSUITED_OPERATOR: Advice(
        "AMP assumes a zero-mean i.i.d. matrix with fewer rows than columns, so this image may be "
        "poor.",
        (_DEFAULT_PRESET,),
    ),
    Status.INVALID_INPUT: Advice(
        "The measurements hold NaN or infinity, and the image is zero.",
        (Remedy("Leave those out with {}", "--drop-invalid"),),
    ),
    Status.UNCHECKED: Advice("Nothing checked this image."),
    Status.UNREFINED: Advice(
        "The non-local stage diverged and was discarded, so this is the default preset's image. "
        "It is sound; more measurements would let the stage work."
    ),
    Status.MISMATCH: Advice(
        "The measurements do not fit the operator, so the image is wrong.",
        (Remedy("If a constant was added to the readings, {} fits it", "--offset"),),
    ),
    Status.OUTLIERS: Advice(
        "A few readings are outliers, and have spoiled the image: the detector may have "
        "saturated, or dropped them.",
        (_LEAVE_OUT,),
    ),
    Status.OUTLIERS_REMOVED: Advice(
        "A few readings were outliers, and the image was made without them."
    ),
    Status.NEGATIVE: Advice(
        "The readings fit only a negative image under a large offset. The patterns may be "
        "inverted, or transmitted intensities may lack their logarithm, -log(y / white).",
        (Remedy("If the image is meant to be negative, pass {}", "--offset"),),
    ),
}


def worst(codes: list[int]) -> Status:
    """Of an image's channels or planes."""
    return max(map(Status, codes), key=lambda status: (status.is_failure, status))


def advice(
    status: Status, lab: Instrument | None, outlier: int = -1, delay: int | None = None
) -> str:
    """``outlier`` is the index of the worst reading, and ``delay`` one that the readings show."""
    finding, remedies = ADVICE[status]
    if delay is not None:
        step = f"{abs(delay)} {'late' if delay > 0 else 'early'}" if delay else "in step"
        finding = f"The readings are {step} against the patterns, so this image is wrong."
        remedies, outlier = (Remedy("Pass {}, which shifts them", f"--delay {delay}"),), -1
    parts = [finding, *map(str, remedies)]
    if outlier >= 0:
        parts.append(f"The worst is measurement {outlier + 1}, counting from 1.")
    elif lab and status.is_failure:
        parts.append(f"{'Check' if delay is None else 'Otherwise check'} {lab.causes}.")
    return " ".join(parts)
