"""One method on one operator's measurements: solving, counting and scoring."""

import functools
import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp.bench._contents import count_parameters
from torch_turboamp.bench._flops import count_flops
from torch_turboamp.bench._methods import Method, Outcome, Solver
from torch_turboamp.bench._records import Record, Scores, quality
from torch_turboamp.bench._resources import describe_machine, timed, watch_memory
from torch_turboamp.bench._sensing import Sensing
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.operators import Operator

if TYPE_CHECKING:
    from torch_turboamp.bench._runner import Run

_BATCH_VALUES = 64 * 128 * 128


class _Prepared(NamedTuple):
    tuned: dict[str, Any]
    solver: Solver
    seconds: float
    memory_peak: float


class Scene:
    """One operator and its measurements, each made when first needed and shared by all methods."""

    def __init__(self, run: "Run", sensing: Sensing, names: list[str]) -> None:
        self.run, self.sensing, self.names = run, sensing, names

    @functools.cached_property
    def op(self) -> Operator:
        shape = self.sensing.shape(self.run.images[self.names[0]])
        return self.sensing.build(shape).to(self.run.device)

    def truth(self, names: Iterable[str]) -> Tensor:
        return torch.stack([self.sensing.scene(self.run.images[name]) for name in names])

    @functools.cached_property
    def factorisation_seconds(self) -> float:
        return timed(self.op.prepare, self.run.device)[1]

    @functools.cached_property
    def clean(self) -> dict[str, Tensor]:
        rows: list[tuple[str, Tensor]] = []
        for names in self.batches(self.names, None):
            rows += zip(names, self.op(self.truth(names).to(self.run.device)).cpu(), strict=True)
        return dict(rows)

    def measure(self, names: list[str], snr_db: float | None) -> tuple[Tensor, Tensor]:
        """An image's noise depends on its name and the seed, never on its batch."""
        noisy = [
            add_noise(self.clean[name], snr_db, [self.run.seed, zlib.crc32(ascii(name).encode())])
            for name in names
        ]
        y, variance = (torch.stack(part).to(self.run.device) for part in zip(*noisy, strict=True))
        return y, variance

    def batches(self, names: list[str], size: int | None) -> Iterator[list[str]]:
        for shape in dict.fromkeys(self.run.images[name].shape for name in names):
            alike = [name for name in names if self.run.images[name].shape == shape]
            step = size or self.run.batch_size or max(_BATCH_VALUES // math.prod(shape), 1)
            yield from (alike[start : start + step] for start in range(0, len(alike), step))


class Trial:
    """One method in one scene. It is set up when first needed, for one setting at a time."""

    def __init__(self, run: "Run", scene: Scene, method: Method) -> None:
        self.run, self.scene, self.method = run, scene, method
        self._prepared: _Prepared | None = None
        self._warm: set[torch.Size] = set()

    def prepared(self, tuned: dict[str, Any]) -> _Prepared:
        """A shared factorisation is made once, and charged to every method that needs it."""
        if self._prepared is None or self._prepared.tuned != tuned:
            self._prepared, self._warm = None, set()
            scene, method, device = self.scene, self.method, self.run.device
            spec = method.settings(tuned, scene.sensing.ratio)
            with watch_memory(device) as memory:
                op = scene.op
                shared = scene.factorisation_seconds if method.factorises(op) else 0.0
                solver, seconds = timed(lambda: method.build(op, spec, device), device)
            self._prepared = _Prepared(tuned, solver, shared + seconds, memory.peak)
        return self._prepared

    def solve(self, tuned: dict[str, Any], keys: dict[str, str], level: float | None) -> Tensor:
        prepared, device = self.prepared(tuned), self.run.device
        y, variance = self.scene.measure(list(keys), level)
        truth = self.scene.truth(keys)
        with watch_memory(device) as memory:
            outcome, seconds = timed(lambda: prepared.solver(y, variance), device)
        estimates = _estimates(outcome, truth)
        parameters = count_parameters(outcome.model, self.scene.op)
        for index, key in enumerate(keys.values()):
            scores = Scores(
                **quality(estimates[index], truth[index]),
                seconds=seconds / len(keys),
                setup_seconds=prepared.seconds,
                memory_rise=memory.rise,
                memory_peak=max(memory.peak, prepared.memory_peak),
                batch_size=len(keys),
                shape=list(truth.shape[1:]),
                measurements=y.shape[-1],
                machine=describe_machine(device),
                **outcome.diagnostics(index, estimates[index] - truth[index]),
                noise_given=outcome.noise_given,
                parameters=parameters,
            )
            self.run.journal.add(key, scores, estimates[index])
        return estimates

    def completed(self, record: Record) -> Record:
        """The result that is kept for an image, with its FLOPs, metrics and file."""
        run, journal = self.run, self.run.journal
        estimate, truth = journal.estimate(record.key), self.scene.truth([record.image])[0]
        if estimate is None:
            (estimate,) = self.solve(record.tuned, {record.image: record.key}, record.case.snr_db)
            run.report.reused -= 1
        if run.flops and journal.scores[record.key].flops is None:
            try:
                journal.add(record.key, self.counted(record))
            except Exception as error:
                run.fail(f"counting the FLOPs of {record.method}", self.scene, error)
        metrics = dict.fromkeys(run.scorer.metrics, math.nan)
        for name in metrics:
            try:
                metrics[name] = run.scorer(name, estimate, truth)
            except Exception as error:
                run.fail(f"the metric {name} of {record.method}", self.scene, error)
        file = run.gallery.add(record, estimate, truth) if run.gallery else None
        return replace(record, scores=journal.scores[record.key], metrics=metrics, file=file)

    def counted(self, record: Record) -> Scores:
        """Each image is solved again, alone and untimed, after a call that fills any caches."""
        solver = self.prepared(record.tuned).solver
        y, variance = self.scene.measure([record.image], record.case.snr_db)
        if y.shape not in self._warm:
            solver(y.clone(), variance.clone())
            self._warm.add(y.shape)
        total, products, uncounted = count_flops(lambda: solver(y, variance))
        scores = self.run.journal.scores[record.key]
        return replace(scores, flops=total, product_flops=products, uncounted=uncounted)


def _estimates(outcome: Outcome, truth: Tensor) -> Tensor:
    estimates = torch.as_tensor(outcome.image).detach().cpu()
    if estimates.shape != truth.shape:
        raise ValueError(
            f"the method returned shape {tuple(estimates.shape)}; "
            f"expected (B, C, H, W) = {tuple(truth.shape)}"
        )
    return estimates
