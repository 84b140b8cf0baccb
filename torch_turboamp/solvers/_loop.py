"""Runs a step to completion, image by image."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._heap import release_freed_memory
from torch_turboamp._tensors import (
    Function,
    choose,
    concatenate,
    constant,
    is_free_to_read,
    map_tensors,
    take,
)
from torch_turboamp.solvers._replay import compiled, in_equal_runs, recomputed
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.problem import Data

RUNNING = int(Status.MAX_ITERATIONS)
# Checkpointing keeps one state in this many, and recomputes the others twice.
_SEGMENT = 10
# In a run of fixed length, each step that finds an image settled shortens all later ones by this
# factor. A higher one gains a little more, and lets the gradient grow for longer.
_TAPER = 0.85


class Variables(Protocol):
    """A scheme's own part of the state."""

    @property
    def image(self) -> Tensor: ...


V = TypeVar("V", bound=Variables)
W = TypeVar("W", bound=Variables)


class State(NamedTuple, Generic[V]):
    """Nested tuples of tensors, batch first. No step changes the ``data``."""

    data: Data
    variables: V
    prior: object  # the denoiser's state
    iterations: Tensor  # (B,)
    status: Tensor  # (B,), RUNNING until the image is done
    kept: Tensor  # (B,), whether the last step was sound; the loop undoes any other
    # (B, 2), the share of a step that is taken in a run of fixed length; and the same, counted
    # from where the backward pass ends.
    damping: Tensor

    def advanced(
        self,
        variables: V,
        prior: object,
        settled: Tensor,
        kept: Tensor,
        exact: Tensor | None = None,
    ) -> "State[V]":
        """After a step. One that is not ``kept`` has diverged, unless the image is ``exact``."""
        codes = int(Status.CONVERGED), RUNNING, int(Status.DIVERGED)
        converged, running, lost = constant(codes, self.status).unbind()
        lost = lost if exact is None else torch.where(exact, converged, lost)
        status = torch.where(kept, torch.where(settled, converged, running), lost)
        return State(self.data, variables, prior, self.iterations + 1, status, kept, self.damping)

    def with_variables(self, variables: W) -> "State[W]":
        return State(self.data, variables, *self[2:])

    def resumed(self, prior: object) -> "State[V]":
        """With every image running again."""
        status, damping = torch.full_like(self.status, RUNNING), torch.ones_like(self.damping)
        return self._replace(prior=prior, status=status, damping=damping)


Step = Callable[[State[V]], State[V]]


def first_state(data: Data, variables: V) -> State[V]:
    count = torch.zeros(data.y.shape[0], dtype=torch.int64, device=data.y.device)
    return State(
        data, variables, (), count, count + RUNNING, count == 0, data.y.new_ones(count.shape[0], 2)
    )


class _Counts(NamedTuple):
    iteration: int
    max_iterations: int


class Progress(_Counts):
    """What a callback is told after each iteration. A solve may end early, or have two stages.

    Attributes:
        iteration, max_iterations: its two items, as a tuple.
        image: the current estimate of the whole batch, in the shape and units of the result, with
            no gradient. Where images are solved one after another, those still to come are zero.
    """

    _show: Callable[[], Tensor]

    @cached_property
    def image(self) -> Tensor:
        with torch.no_grad():
            return self._show().detach()

    def __reduce__(self) -> Any:
        shown = {"image": self.image} if vars(self) else None
        return Progress, tuple(self), shown


def _unchanged(image: Tensor) -> Tensor:
    return image


@dataclass(frozen=True)
class Run:
    """How to run a solve; see :class:`torch_turboamp.TurboAMP`.

    Attributes:
        view: takes the loop's images to those that the callback gets.
        counted: the iterations that came before this loop, and the most in all, if there are more.
    """

    iterations: int | None = None
    callback: Callable[[Progress], None] | None = None
    checkpoint: bool = False
    compile: bool = False
    details: bool = True
    backward_steps: int | None = None
    view: Function = _unchanged
    counted: tuple[int, int | None] = 0, None

    @property
    def checks(self) -> bool:
        """Whether anyone will see the verdict on the data."""
        return self.details or self.iterations is None

    def after(self, done: int, limit: int) -> "Run":
        """This run as a part that follows ``done`` iterations of at most ``limit``."""
        return replace(self, counted=(done, limit))

    def before(self, steps: int) -> "Run":
        """This run as a part that so many ``steps`` follow, which are differentiated first."""
        last = self.backward_steps
        return self if last is None else replace(self, backward_steps=max(0, last - steps))

    def seen_as(self, view: Function) -> "Run":
        """This run, for a loop whose images ``view`` takes to those of this one."""
        return self if self.callback is None else replace(self, view=lambda x: self.view(view(x)))

    def report(self, done: int, limit: int, images: Callable[[], Tensor]) -> None:
        if self.callback:
            progress = Progress(self.counted[0] + done, self.counted[1] or limit)
            progress._show = lambda: self.view(images())
            self.callback(progress)


def iterate(step: Step[V], state: State[V], limit: int, run: Run) -> State[V]:
    """Apply ``step`` exactly ``run.iterations`` times, or until done, ``limit`` at most."""
    total, last = run.iterations or limit, run.backward_steps
    if last is not None and last < total and torch.is_grad_enabled():
        return _truncated(step, state, total, last, run)
    recompute = run.checkpoint and torch.is_grad_enabled()
    adaptive = run.iterations is None and can_read(state.status)
    if adaptive and not recompute and (not run.compile or _in_runs(state, run)):
        return _dropping_finished(_as_run(step, state, run), state, total, run)
    return _in_step(_guarded(step, state, run), state, total, run)


def _truncated(step: Step[V], first: State[V], total: int, last: int, run: Run) -> State[V]:
    """Only each image's ``last`` steps are differentiated."""
    if not last:
        with torch.no_grad():
            return iterate(step, first, total, run)._replace(data=first.data)
    if run.iterations:
        done, most = run.counted[0], run.counted[1] or total
        early = replace(run, iterations=total - last).after(done, most)
        state = _truncated(step, first, total - last, 0, early)
        damping = torch.stack([state.damping[:, 0], torch.ones_like(state.damping[:, 1])], 1)
        guarded, late = _guarded(step, state, run, True), run.after(done + total - last, most)
        return _in_step(guarded, state._replace(damping=damping), last, late)

    # Where an image ends shows only then. So it is taken back, and its last steps are repeated.
    guarded, recent, earlier = _guarded(step, first, run), deque([first], last + 1), first

    def remembered(state: State[V]) -> State[V]:
        nonlocal earlier
        recent.append(guarded(state))
        earlier = choose(state.status == RUNNING, recent[0], earlier)
        return recent[-1]

    with torch.no_grad():
        status = _in_step(remembered, first, total, run).status
    recent.clear()
    earlier = earlier._replace(data=first.data)
    earlier = choose(earlier.iterations == first.iterations, first, earlier)
    return _in_step(guarded, earlier, last, replace(run, callback=None))._replace(status=status)


def _guarded(step: Step[V], first: State[V], run: Run, truncated: bool = False) -> Step[V]:
    """``step`` for a whole batch, of which some images may have settled or failed."""

    # The quotes keep a generic type from the tracer, which cannot build one.
    def masked(state: "State[V]") -> "State[V]":
        after = _undone(state, step(state))
        if run.iterations:
            return _tapered(state, after, truncated)
        return choose(state.status == RUNNING, after, state)

    return _as_run(masked, first, run)


def _as_run(step: Step[V], first: State[V], run: Run) -> Step[V]:
    step = compiled(step) if run.compile else step
    return in_equal_runs(step, first.variables.image) if _in_runs(first, run) else step


def _in_runs(state: State[V], run: Run) -> bool:
    return run.compile and is_free_to_read(state.status)


def _tapered(before: State[V], after: State[V], truncated: bool) -> State[V]:
    """variables = before + damping (after - before), with a damping that falls once settled.

    A settled image still wanders, by moves that gain nothing and that amplify any change in its
    readings. These steps have a finite sum, so it comes to rest, and so does its gradient.

    A ``truncated`` backward pass would see only short steps. It takes them as if the damping had
    been one where it ends.
    """
    damping, variables = before.damping, after.variables

    def average(old: Tensor, new: Tensor) -> Tensor:
        if old is new or not new.is_floating_point():
            return new
        taken, seen = damping.view(-1, 2, *[1] * (new.ndim - 1)).unbind(1)
        mean = old.lerp(new, taken)
        if not truncated:
            return mean
        path = old.lerp(new, seen)
        return mean.detach() + (path - path.detach())

    if not (is_free_to_read(damping) and damping.eq(1).all()):
        variables = map_tensors(average, before.variables, variables)
    settled = after.status[:, None] == int(Status.CONVERGED)
    return after._replace(variables=variables, damping=damping.where(~settled, _TAPER * damping))


def _in_step(guarded: Step[V], state: State[V], total: int, run: Run) -> State[V]:
    """All images take every step."""
    recompute = run.checkpoint and torch.is_grad_enabled()
    adaptive = run.iterations is None and can_read(state.status)

    def segment(state: "State[V]", count: int) -> "State[V]":
        for _ in range(count):
            if adaptive and not (state.status == RUNNING).any():
                break
            state = recomputed(guarded, state) if recompute else guarded(state)
            if recompute and state.status.device.type == "cpu":
                release_freed_memory()  # the graph's small nodes pin it between them
        return state

    # Checkpoints within checkpoints: a state per segment is kept, not one per iteration.
    length = _SEGMENT if recompute else 1
    for start in range(0, total, length):
        if adaptive and not (state.status == RUNNING).any():
            break
        advance = partial(segment, count=min(length, total - start))
        state = recomputed(advance, state) if recompute else advance(state)
        if run.callback:
            run.report(
                min(start + length, total), total, partial(_images, [(None, state.variables)])
            )
    return state


def _undone(before: State[V], after: State[V]) -> State[V]:
    """``after``; but where its step is not to be kept, ``before`` with the new status."""
    return choose(after.kept, after, before._replace(status=after.status))


def _dropping_finished(step: Step[V], state: State[V], limit: int, run: Run) -> State[V]:
    numbers, data = torch.arange(len(state.status), device=state.status.device), state.data
    finished: list[tuple[Tensor, Any]] = []
    for iteration in range(1, limit + 1):
        before, state = state, step(state)
        codes = state.status.tolist()
        if codes.count(RUNNING) < len(codes) and not state.kept.all():
            state = _undone(before, state)
        if run.callback:
            parts = [(places, rest[0]) for places, rest in (*finished, (numbers, state[1:]))]
            run.report(iteration, limit, partial(_images, parts))
        if RUNNING not in codes:
            break
        if codes.count(RUNNING) < len(codes):
            running = state.status == RUNNING
            finished.append(take((numbers, state[1:]), (~running).nonzero()[:, 0]))
            numbers, state = take((numbers, state), running.nonzero()[:, 0])
    if not finished:
        return state
    numbers, rest = concatenate([*finished, (numbers, state[1:])])
    return State(data, *take(rest, numbers.argsort()))


def _images(parts: list[Any]) -> Tensor:
    """Of a batch in parts: their places in it, and their variables."""
    numbers, images = concatenate([(places, variables.image) for places, variables in parts])
    return images if len(parts) == 1 else images[numbers.argsort()]
