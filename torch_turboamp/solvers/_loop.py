"""Runs a step to completion, image by image."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_turboamp._checks import can_read
from torch_turboamp._heap import release_freed_memory
from torch_turboamp._tensors import choose, concatenate, constant, map_tensors, select, take
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.problem import Data

RUNNING = int(Status.MAX_ITERATIONS)
# Checkpointing keeps one state in this many, and recomputes the others twice.
_SEGMENT = 10
# The pixels that a compiled step takes at once on a CPU: more leave the cache, fewer cost calls.
_RUN_PIXELS = 131_072
# Every operator, preset and size is another graph of the same code.
_MOST_GRAPHS = 128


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
        return State(self.data, variables, prior, self.iterations + 1, status, kept)

    def with_variables(self, variables: W) -> "State[W]":
        return State(self.data, variables, *self[2:])

    def resumed(self, prior: object) -> "State[V]":
        """With every image running again."""
        return self._replace(prior=prior, status=torch.full_like(self.status, RUNNING))


Step = Callable[[State[V]], State[V]]


def first_state(data: Data, variables: V) -> State[V]:
    count = torch.zeros(len(data.y), dtype=torch.int64, device=data.y.device)
    return State(data, variables, (), count, count + RUNNING, count == 0)


class Progress(NamedTuple):
    """What a callback is told after each iteration. A solve may end early, or have two stages."""

    iteration: int
    max_iterations: int


@dataclass(frozen=True)
class Run:
    """How to run a solve; see :class:`torch_turboamp.TurboAMP`."""

    iterations: int | None = None
    callback: Callable[[Progress], None] | None = None
    checkpoint: bool = False
    compile: bool = False
    details: bool = True

    @property
    def checks(self) -> bool:
        """Whether anyone will see the verdict on the data."""
        return self.details or self.iterations is None

    def after(self, done: int, limit: int) -> "Run":
        """This run as a stage that follows ``done`` iterations of at most ``limit``."""
        report = self.callback
        if report is None:
            return self
        return replace(self, callback=lambda p: report(Progress(done + p.iteration, limit)))


def iterate(step: Step[V], state: State[V], limit: int, run: Run) -> State[V]:
    """Apply ``step`` exactly ``run.iterations`` times, or until done, ``limit`` at most."""
    recompute = run.checkpoint and torch.is_grad_enabled()
    adaptive = run.iterations is None and can_read(state.status)
    total = run.iterations or limit
    in_runs = run.compile and state.status.device.type == "cpu" and can_read(state.status)
    if adaptive and not recompute and (in_runs or not run.compile):
        step = _in_equal_runs(_compiled(step), state) if in_runs else step
        return _dropping_finished(step, state, total, run)

    # The quotes keep a generic type from the tracer, which cannot build one.
    def masked(state: "State[V]") -> "State[V]":
        after = _undone(state, step(state))
        return after if run.iterations else choose(state.status == RUNNING, after, state)

    guarded = _compiled(masked) if run.compile else masked
    guarded = _in_equal_runs(guarded, state) if in_runs else guarded

    def segment(state: "State[V]", count: int) -> "State[V]":
        for _ in range(count):
            if adaptive and not (state.status == RUNNING).any():
                break
            state = _recomputed(guarded, state) if recompute else guarded(state)
            if recompute and state.status.device.type == "cpu":
                release_freed_memory()  # the graph's small nodes pin it between them
        return state

    # Checkpoints within checkpoints: a state per segment is kept, not one per iteration.
    length = _SEGMENT if recompute else 1
    for start in range(0, total, length):
        if adaptive and not (state.status == RUNNING).any():
            break
        advance = partial(segment, count=min(length, total - start))
        state = _recomputed(advance, state) if recompute else advance(state)
        if run.callback:
            run.callback(Progress(min(start + length, total), total))
    return state


def _compiled(step: Step[V]) -> Step[V]:
    compiled = torch.compile(step, fullgraph=True, dynamic=False)
    return torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS)(compiled)


def _in_equal_runs(step: Step[V], first: State[V]) -> Step[V]:
    """``step`` for any batch, in runs of one size, which fit a CPU's cache and share a graph."""
    batch = len(first.status)
    size = -(-batch // -(-first.variables.image.numel() // _RUN_PIXELS))

    def stepped(state: "State[V]") -> "State[V]":
        count, device = len(state.status), state.status.device
        numbers = torch.arange(count + -count % size, device=device).clamp_max(count - 1)
        runs = [step(take(state, run))[1:] for run in numbers.split(size)]
        return State(state.data, *select(concatenate(runs), slice(count)))

    return stepped


def _recomputed(function: Step[V], state: State[V]) -> State[V]:
    """Checkpoint with the tensors as direct arguments, which an outer checkpoint can then free."""
    leaves: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        leaves.append(tensor)
        return torch.empty(0)

    layout = map_tensors(collect, state)
    # A replay must see which tensors are one and the same, since `choose` skips those.
    distinct = {id(leaf): leaf for leaf in leaves}
    places = [list(distinct).index(id(leaf)) for leaf in leaves]

    def call(*tensors: Tensor) -> "State[V]":
        supply = (tensors[place] for place in places)
        return function(map_tensors(lambda _: next(supply), layout))

    return checkpoint(call, *distinct.values(), use_reentrant=False, preserve_rng_state=False)


def _undone(before: State[V], after: State[V]) -> State[V]:
    """``after``; but where its step is not to be kept, ``before`` with the new status."""
    return choose(after.kept, after, before._replace(status=after.status))


def _dropping_finished(step: Step[V], state: State[V], limit: int, run: Run) -> State[V]:
    numbers, data = torch.arange(len(state.status), device=state.status.device), state.data
    finished = []
    for iteration in range(1, limit + 1):
        before, state = state, step(state)
        if run.callback:
            run.callback(Progress(iteration, limit))
        codes = state.status.tolist()
        if codes.count(RUNNING) == len(codes):
            continue
        if not state.kept.all():
            state = _undone(before, state)
        if RUNNING not in codes:
            break
        running = state.status == RUNNING
        finished.append(take((numbers, state[1:]), (~running).nonzero()[:, 0]))
        numbers, state = take((numbers, state), running.nonzero()[:, 0])
    if not finished:
        return state
    numbers, rest = concatenate([*finished, (numbers, state[1:])])
    return State(data, *take(rest, numbers.argsort()))
