"""Running every method on the same measurements."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from torch_turboamp._limits import dimensions
from torch_turboamp.bench._gallery import Gallery
from torch_turboamp.bench._journal import Journal
from torch_turboamp.bench._methods import Method
from torch_turboamp.bench._metric import Scorer
from torch_turboamp.bench._records import Case, Record, digest, one_line
from torch_turboamp.bench._report import Report
from torch_turboamp.bench._sensing import Sensing
from torch_turboamp.bench._trial import Scene, Trial


@dataclass
class Run:
    images: dict[str, Tensor]
    levels: list[float | None]
    seed: int
    device: torch.device
    batch_size: int | None
    journal: Journal
    redo: Collection[str]
    bar: tqdm
    report: Report
    scorer: Scorer
    flops: bool
    gallery: Gallery | None

    @functools.cached_property
    def digests(self) -> dict[str, str]:
        return {name: digest(name, image) for name, image in self.images.items()}

    @torch.no_grad()
    def all_methods(self, sensing: Sensing, methods: list[Method]) -> None:
        shapes = {name: sensing.shape(image) for name, image in self.images.items()}
        for shape in dict.fromkeys(shapes.values()):
            scene = Scene(self, sensing, [name for name in shapes if shapes[name] == shape])
            for method in methods:
                self.bar.set_description(
                    f"{method.label[:30]} on {sensing.label[:30]} {sensing.size}"
                )
                try:
                    self.one_method(scene, method)
                except Exception as error:
                    self.fail(method.label, scene, error)
                self.journal.release_memory()

    def fail(self, what: str, scene: Scene, error: Exception) -> None:
        """The first error of each kind of work in a scene is enough."""
        case = f"{scene.sensing.label} {scene.sensing.size}".strip()
        shape = scene.sensing.shape(self.images[scene.names[0]])
        start = f"{what} on {case}, {dimensions(shape)}: "
        if not any(failure.startswith(start) for failure in self.report.failures):
            self.report.failures.append(start + one_line(error))

    def one_method(self, scene: Scene, method: Method) -> None:
        subset = set(list(self.images)[:: method.every])
        names = [name for name in scene.names if name in subset]
        again = bool({"all", method.name, method.label} & set(self.redo))
        trial = Trial(self, scene, method)
        best: dict[tuple[float | None, str], Record] = {}
        solved: set[str] = set()
        candidates = method.candidates(math.prod(self.images[scene.names[0]].shape[1:]))
        # Of several settings, only the one that is kept has its estimate.
        done = self.journal.is_whole if len(candidates) == 1 else self.journal.scores.__contains__
        for tuned in candidates:
            spec = method.settings(tuned, scene.sensing.ratio)
            identity = (scene.sensing.identity, method.identity(spec), self.seed, self.device.type)
            for level in self.levels:
                keys = {name: digest(identity, level, self.digests[name]) for name in names}
                missing = [name for name in names if again or not done(keys[name])]
                self.report.reused += len(names) - len(missing)
                self.bar.total -= len(names) - len(missing)
                for batch in scene.batches(missing, method.batch_size):
                    trial.solve(tuned, {name: keys[name] for name in batch}, level)
                    self.bar.update(len(batch))
                solved.update(keys[name] for name in missing)
                case = Case(scene.sensing.label, scene.sensing.size, level)
                for name, key in keys.items():
                    record = Record(case, method.label, name, tuned, self.journal.scores[key], key)
                    rivals = best.get((level, name), record), record
                    best[level, name], worse = sorted(rivals, key=_badness)
                    if worse.key != best[level, name].key and worse.key in solved:
                        self.journal.drop_estimate(worse.key)
        kept = sorted(best.values(), key=lambda r: candidates.index(r.tuned))  # One set-up each.
        self.report.records += [trial.completed(record) for record in kept]


def _badness(record: Record) -> float:
    return math.inf if math.isnan(record.scores.nmse_db) else record.scores.nmse_db
