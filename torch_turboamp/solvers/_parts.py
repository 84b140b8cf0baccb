"""Picks the parts for a problem. No other code asks which it got."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, NamedTuple

from torch import Tensor

from torch_turboamp.operators import Operator
from torch_turboamp.solvers._base import Known, Recovery
from torch_turboamp.solvers._loop import Run, V
from torch_turboamp.solvers._statistics import ROUNDING
from torch_turboamp.solvers.diagnostics import ambiguity, error, mismatch, outliers
from torch_turboamp.solvers.diagnostics.record import Check, Fit
from torch_turboamp.solvers.linear import IID, ColdStart, Diagonal, LinearStep, Smoother, WarmStart
from torch_turboamp.solvers.noise import Estimator, from_aliased_image, from_held_out, from_spectrum
from torch_turboamp.solvers.problem import Route, System
from torch_turboamp.solvers.schemes import safeguards
from torch_turboamp.solvers.schemes.amp import BRIGHTNESS, Iterates, OnsagerAMP
from torch_turboamp.solvers.schemes.deconvolution import with_falling_spectrum
from torch_turboamp.solvers.schemes.douglas_rachford import Annealed, DouglasRachford, Finish
from torch_turboamp.solvers.schemes.grain import settle_grain
from torch_turboamp.solvers.schemes.richardson_lucy import Amplitudes, RichardsonLucy
from torch_turboamp.solvers.schemes.schedule import schedules
from torch_turboamp.solvers.schemes.scheme import Scheme, Stage
from torch_turboamp.solvers.schemes.unfactorised import Unfactorised
from torch_turboamp.solvers.schemes.vamp import MessagePassing, Messages

# Steps that VAMP opens with on the denoiser's rough plan.
_ROUGH_STEPS = 2
# Under structured aliasing the residual cannot check the prior, so it takes this many rows to.
_FEW_STRUCTURED_ROWS = 200.0
# A few conjugate gradients fit only the heaviest rows. So each reading's variance is raised by this
# share of the mean, which bounds the weights.
_VARIANCE_FLOOR = 0.03
# A rival prior gets this many times the steps of the first, as its strength falls much further.
_RIVAL_STEPS = 2
# On a stack of more unknowns, its trial would take many minutes and gigabytes.
_MOST_VOXELS_TRIED = 2**21
# An i.i.d. matrix is well conditioned, and its products are slow. Its warm steps are this short.
_IID_STEPS = 3
# A microscope's kernel is mostly computed, and leaves a real z-stack's readings a seventh of their
# variance. Multiplicative steps bear that, so a misfit matters only from this share.
_MODELLED_KERNEL = 0.3


@dataclass(frozen=True)
class Options:
    """What a solver was built with; ``predicts`` and ``damps`` are AMP's."""

    strength: Tensor
    tolerance: float
    limit: int
    predicts: bool = False
    damps: bool = True


def _unlimited(found: Recovery) -> Recovery:
    return found


@dataclass(frozen=True)
class Parts(Generic[V]):
    """All that one solve is made of.

    Attributes:
        later: the stage for a denoiser that asks for so many rounds.
        brightness: the root mean square that images are brought to.
        variance_floor: see :class:`Likelihood`.
        contest: for a denoiser that has a rival.
        limit: applied after the last stage, but not to what a rival has found.
    """

    scheme: Scheme[V]
    safeguards: tuple[safeguards.Safeguard, ...]
    checks: tuple[Check, ...]
    predict_error: Callable[[Fit], error.Error] = error.measured_error
    later: Callable[[int], Stage[V]] | None = None
    rough_steps: int = 0
    brightness: float = 1.0
    variance_floor: float = 0.0
    contest: "Contest | None" = None
    limit: Callable[[Recovery], Recovery] = field(default_factory=lambda: _unlimited)


class Contest(NamedTuple):
    """The parts with which a rival prior anneals, for so many ``steps`` at the most."""

    scheme: DouglasRachford
    checks: tuple[Check, ...]
    route: Route
    steps: int


class _ByRows(NamedTuple):
    """The parts that depend on whether the linear step has a closed form."""

    linear: LinearStep
    estimator: Estimator  # under annealing, like the rest
    finish: Finish | None
    safeguards: tuple[safeguards.Safeguard, ...]  # for learned noise, like the next
    checks: tuple[Check, ...]
    outliers: Check
    variance_floor: float = 0.0


def multiplies(operator: Operator, known: Known) -> bool:
    """Whether VAMP takes multiplicative steps, which need the readings as they were made."""
    bounded = known.bounds is not None and known.bounds[0] is not None
    return operator.z_stack and bounded and not known.offset


def pick_parts(
    system: System, route: Route, options: Options, known: Known, run: Run
) -> Parts[Iterates] | Parts[Messages] | Parts[Annealed] | Parts[Amplitudes]:
    learns = known.noise is None
    settings = options.strength, options.tolerance, known.offset, learns
    checks: tuple[Check, ...] = (mismatch.of_residual, outliers.in_white_residual)
    checks += (mismatch.forbidden_offset,) if known.offset is False else ()
    checks += (mismatch.negative_image,) if known.offset is None else ()
    if route.request.test == "amp":
        amp = OnsagerAMP(IID(system), *settings, options.predicts, options.damps, route.even)
        unsuited = () if route.white else (safeguards.mark_unsuited,)
        return Parts(amp, unsuited, checks if route.white else (), brightness=BRIGHTNESS)

    if multiplies(system.operator, known):
        assert known.bounds is not None
        em = RichardsonLucy(Diagonal(system), *settings, known.bounds, options.limit)
        misfit = partial(mismatch.of_misfit, matters=_MODELLED_KERNEL)
        return Parts(em, (), (misfit,), later=em.later)

    rounding = ROUNDING if options.tolerance else 0.0
    rough = _ROUGH_STEPS if options.limit > 2 * _ROUGH_STEPS and known.start is None else 0
    contest = _contest(system, route, options, known)
    if route.request.test == "iid":
        iid = Unfactorised(IID(system), *settings, rounding)
        return Parts(iid, (), checks, later=iid.later, rough_steps=rough, contest=contest)

    rows = _by_rows(system, route)
    if route.white:
        estimator = from_aliased_image if route.even else from_spectrum
        vamp = MessagePassing(rows.linear, *settings, rounding, estimator)
        restore = (safeguards.restore_white_grain,) if learns else ()
        guards = safeguards.shrink_to_linear, *restore
        return Parts(vamp, guards, checks, later=vamp.later, rough_steps=rough, contest=contest)

    splitting, checks = _splitting(system, route, rows, options, known)
    transfer = route.preconditioner.transfer()
    shrink = partial(safeguards.shrink_to_linear, enough=_FEW_STRUCTURED_ROWS)
    # A stack's matches cost more, so it gets half as many rounds.
    finish, rounds = (None, 1) if system.is_stack else (rows.finish, 2)
    limit: Callable[[Recovery], Recovery] = _unlimited
    if learns and transfer is not None:
        limit = partial(with_falling_spectrum, transfer)
    return Parts(
        splitting,
        (shrink, *(rows.safeguards if learns else ())),
        checks,
        error.stack_error if system.is_stack else partial(error.spectral_error, splitting.smoother),
        lambda asked: splitting.later(schedules(system)[1], finish, rounds * asked, run),
        variance_floor=rows.variance_floor,
        contest=contest,
        limit=limit,
    )


def _contest(system: System, route: Route, options: Options, known: Known) -> Contest | None:
    if system.fixed_length or (system.is_stack and system.unknowns > _MOST_VOXELS_TRIED):
        return None
    structured = replace(route, white=False, trusted=True, memory=None)  # it holds out other rows
    rows = _by_rows(system, structured)._replace(estimator=from_held_out)
    scheme, checks = _splitting(system, structured, rows, options, known)
    return Contest(scheme, checks, route, _RIVAL_STEPS * options.limit)


def _splitting(
    system: System, route: Route, rows: _ByRows, options: Options, known: Known
) -> tuple[DouglasRachford, tuple[Check, ...]]:
    learns = known.noise is None
    first, holds = schedules(system)[0], options.limit * 2 // 3  # a third is left for settling
    splitting = DouglasRachford(
        rows.linear,
        *(options.strength, options.tolerance, known.offset, learns),
        smoother=Smoother(rows.linear, route),
        estimator=rows.estimator if route.trusted else None,
        schedule=first._replace(steps=min(first.steps, holds)),
        holds=holds,
        averages=system.is_stack,  # two positions of its prior's cubes beat one
        bounded=known.bounds is not None,
    )
    checks = *(rows.checks if learns else ()), mismatch.of_misfit, rows.outliers
    return splitting, (*checks, mismatch.negative_image) if known.offset is None else checks


def _by_rows(system: System, route: Route) -> _ByRows:
    if route.orthogonal:
        exact = Diagonal(system, route.learned)
        finish, restore = partial(settle_grain, exact), (safeguards.restore_grain,)
        return _ByRows(exact, from_spectrum, finish, restore, (), outliers.in_misfit)
    steps = _IID_STEPS if route.request.test == "iid" else None
    warm = WarmStart(system, preconditioner=route.preconditioner, steps=steps)
    linear = ColdStart(system) if route.white else warm
    spikes = partial(outliers.in_misfit, overlapping=True)
    return _ByRows(
        linear, from_held_out, None, (), (ambiguity.texture_or_noise,), spikes, _VARIANCE_FLOOR
    )
