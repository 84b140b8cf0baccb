"""Picks the parts for a problem. No other code asks which it got."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic

from torch import Tensor

from torch_turboamp.denoisers._stacks import count_frames
from torch_turboamp.solvers._base import Known
from torch_turboamp.solvers._loop import Run, V
from torch_turboamp.solvers._statistics import ROUNDING
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.diagnostics import ambiguity, error, mismatch, outliers
from torch_turboamp.solvers.diagnostics.record import Check, Fit
from torch_turboamp.solvers.linear import IID, ColdStart, Diagonal, LinearStep, Smoother, WarmStart
from torch_turboamp.solvers.noise import from_aliased_image, from_held_out, from_spectrum
from torch_turboamp.solvers.problem import SPARE_ROWS, Route, System
from torch_turboamp.solvers.schemes import safeguards
from torch_turboamp.solvers.schemes.amp import BRIGHTNESS, Iterates, OnsagerAMP
from torch_turboamp.solvers.schemes.douglas_rachford import Annealed, DouglasRachford
from torch_turboamp.solvers.schemes.grain import settle_grain
from torch_turboamp.solvers.schemes.schedule import schedules
from torch_turboamp.solvers.schemes.scheme import Scheme, Stage
from torch_turboamp.solvers.schemes.unfactorised import Unfactorised
from torch_turboamp.solvers.schemes.vamp import MessagePassing, Messages

# Steps that VAMP opens with on the denoiser's rough plan.
_ROUGH_STEPS = 2
# Under structured aliasing the residual cannot check the prior, so it takes this many rows to.
_FEW_STRUCTURED_ROWS = 200.0


@dataclass(frozen=True)
class Options:
    """What a solver was built with; ``predicts`` and ``damps`` are AMP's."""

    strength: Tensor
    tolerance: float
    limit: int
    predicts: bool = False
    damps: bool = True


@dataclass(frozen=True)
class Parts(Generic[V]):
    """Attributes:
    later: the stage for a denoiser that asks for so many rounds.
    brightness: the root mean square that images are brought to.
    """

    scheme: Scheme[V]
    safeguards: tuple[safeguards.Safeguard, ...]
    checks: tuple[Check, ...]
    predict_error: Callable[[Fit], Tensor] = error.measured_error
    later: Callable[[int], Stage[V]] | None = None
    rough_steps: int = 0
    brightness: float = 1.0


def pick_parts(
    system: System, route: Route, options: Options, known: Known, run: Run
) -> Parts[Iterates] | Parts[Messages] | Parts[Annealed]:
    learns = known.noise is None
    common = options.strength, options.tolerance, known.offset, learns
    checks: tuple[Check, ...] = (mismatch.of_residual, outliers.in_white_residual)
    checks += (mismatch.forbidden_offset,) if known.offset is False else ()
    if route.request.test == "amp":
        amp = OnsagerAMP(IID(system), *common, options.predicts, options.damps)
        unsuited = () if route.white else (_unsuited,)
        return Parts(amp, unsuited, checks if route.white else (), brightness=BRIGHTNESS)

    rounding = ROUNDING if options.tolerance else 0.0
    rough = _ROUGH_STEPS if options.limit > 2 * _ROUGH_STEPS else 0
    if route.request.test == "iid":
        iid = Unfactorised(IID(system), *common, rounding)
        return Parts(iid, (), checks, later=iid.later, rough_steps=rough)

    frames = count_frames(system.stack(system.planes))
    linear: LinearStep
    restore: tuple[safeguards.Safeguard, ...]
    texture: tuple[Check, ...]
    if route.orthogonal:
        linear = Diagonal(system, route.learned)
        estimator, finish = from_spectrum, partial(settle_grain, linear) if frames == 1 else None
        restore, texture, overlapping = (safeguards.restore_grain,), (), False
    else:
        # Rows to spare show the noise even if a step is cut short.
        patient = ((route.trust >= 1) | (not learns)) & (system.ratio < 1 + SPARE_ROWS / 2)
        linear = WarmStart(system, preconditioner=route.preconditioner, patient=patient)
        linear = ColdStart(system) if route.white else linear
        estimator, finish = from_held_out, None
        restore, texture, overlapping = (), (ambiguity.texture_or_noise,), True

    if route.white:
        estimator = from_aliased_image if route.hides_noise else from_spectrum
        vamp = MessagePassing(linear, *common, rounding, estimator)
        guards = safeguards.shrink_to_linear, *[safeguards.restore_white_grain] * learns
        return Parts(vamp, guards, checks, later=vamp.later, rough_steps=rough)

    # A third of the steps are left for settling. A stack's prior has two positions, whose mean
    # beats either; and its matches cost more, so it gets half as many rounds.
    (first, later), holds = schedules(frames), options.limit * 2 // 3
    first = first._replace(steps=min(first.steps, holds))
    noise = Smoother(linear, route.preconditioner), estimator, route.trust
    splitting = DouglasRachford(
        linear, *common, *noise, first, holds, frames > 1, bool(known.bounds)
    )
    shrink = partial(safeguards.shrink_to_linear, enough=_FEW_STRUCTURED_ROWS)
    spikes = partial(outliers.in_misfit, overlapping=overlapping)
    return Parts(
        splitting,
        (shrink, *restore * learns),
        (*texture * learns, mismatch.of_misfit, spikes),
        error.stack_error if frames > 1 else partial(error.spectral_error, route.preconditioner),
        lambda asked: splitting.later(later, finish, asked if frames > 1 else 2 * asked, run),
    )


def _unsuited(fit: Fit) -> Fit:
    diverged = fit.status == int(Status.DIVERGED)
    return fit._replace(status=fit.status.where(diverged, int(Status.UNSUITED_OPERATOR)))
