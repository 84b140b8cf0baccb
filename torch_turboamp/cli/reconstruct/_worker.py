"""Solving one process's share of the tasks, and writing the images."""

import argparse
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_turboamp import Status, TurboAMP
from torch_turboamp.cli._batches import automatic_batch_size, in_batches
from torch_turboamp.cli._console import complain, waiting, warn
from torch_turboamp.cli.reconstruct._advice import advice, worst
from torch_turboamp.cli.reconstruct._plan import Task, failure
from torch_turboamp.cli.reconstruct._references import score
from torch_turboamp.cli.reconstruct._sources import Frame, Group, Sources
from torch_turboamp.cli.reconstruct._trigger import find_delay
from torch_turboamp.io.lab.choice import listed
from torch_turboamp.io.lab.instrument import Shot
from torch_turboamp.io.output.encoding import Range, encode_image, guessed_range
from torch_turboamp.io.output.folder import OutputFolder, raise_if_disk_full
from torch_turboamp.io.output.report import BAD_REFERENCE, Row
from torch_turboamp.operators import Operator, batched

_LONG_SOLVE_SECONDS = 20


class _Solved(NamedTuple):
    image: np.ndarray  # (C, H, W)
    deviation: np.ndarray | None
    mse: float
    status: Status
    outlier: int
    rejected: np.ndarray  # the readings that the solver left out by itself
    iterations: int
    seconds: float
    frame: Frame
    sets: int  # of coil maps


@dataclass
class Worker:
    args: argparse.Namespace
    sources: Sources
    folder: OutputFolder
    device: torch.device
    _built: dict[object, Operator] = field(default_factory=dict)

    def run(self, group: Group, tasks: Sequence[Task]) -> Iterator[tuple[Task, Row]]:
        args, layer = self.args, self._layer(None) if group.coils else None
        while tasks and layer is None:
            try:
                shot = self._frame(tasks[0]).shot
            except ValueError as error:  # the others may be in other files
                yield tasks[0], failure(tasks[0], error)
                tasks = tasks[1:]
                continue
            try:
                layer = self._layer(shot)
            except (ValueError, RuntimeError, MemoryError) as error:
                yield from ((task, failure(task, error)) for task in tasks)
                return
        if layer is None:
            return
        values = group.channels * max(1, group.coils) * math.prod(group.operator.shape)
        size = args.batch_size or automatic_batch_size(values, self.device, args.preset)
        for task, solved in in_batches(tasks, size, partial(self._solve, layer)):
            if isinstance(solved, str):
                yield task, failure(task, solved)
                continue
            try:
                row = self._write(task, solved, layer.operator)
            except (ValueError, OSError) as error:
                raise_if_disk_full(error)
                row = failure(task, error)
            yield task, row

    def _frame(self, task: Task) -> Frame:
        frames = self.sources.read(task.path)
        if task.frame >= len(frames) or frames[task.frame].digest() != task.digest:
            raise ValueError("the file changed during the run: run the command again")
        return frames[task.frame]

    def _layer(self, shot: Shot | None) -> TurboAMP:
        """With the operator of ``shot``. Without one, each batch brings its own."""
        args = self.args
        names = "iterations", "offset", "noise_model", "channels"
        options = {name: vars(args)[name] for name in names}
        bounds = args.bounds or ((0, None) if shot and shot.is_z_stack else None)
        options |= {"preset": args.preset, "bounds": bounds and tuple(bounds)}
        if shot is None:
            return TurboAMP(**options).to(self.device)
        with waiting("setting up the operator", hidden=args.quiet):
            layer = TurboAMP(shot.build(), **options)
            layer.to(self.device).prepare()
        return layer

    def _operator_for_each(self, shots: Sequence[Shot]) -> list[Operator]:
        """Those of the last batch are kept, since it may be tried again in parts."""
        wanted = {shot.operator: shot.build for shot in shots}
        if not wanted.keys() <= self._built.keys():
            self._built = {key: self._built[key] for key in wanted.keys() & self._built.keys()}
        with waiting("setting up the operator", hidden=self.args.quiet):
            for key in (key for key in wanted if key not in self._built):
                self._built[key] = wanted[key]().to(self.device)
        return [self._built[shot.operator] for shot in shots]

    def _solve(self, layer: TurboAMP, tasks: Sequence[Task]) -> list[_Solved]:
        frames = [self._frame(task) for task in tasks]
        if layer.operator is not None:
            return self._solve_alike(layer, frames, layer.operator)
        members = self._operator_for_each([frame.shot for frame in frames])
        solved: dict[int, _Solved] = {}
        for shape in {member.image_shape for member in members}:  # slices differ in their sets
            numbers = [i for i, member in enumerate(members) if member.image_shape == shape]
            part = self._solve_alike(
                layer, [frames[i] for i in numbers], *(members[i] for i in numbers)
            )
            solved |= dict(zip(numbers, part, strict=True))
        return [solved[number] for number in range(len(frames))]

    def _solve_alike(self, layer: TurboAMP, frames: list[Frame], *members: Any) -> list[_Solved]:
        """With one operator for all, or one for each."""
        noise, learned = self.args.noise_variance, self.args.noise_model == "poisson"
        if noise is not None and self.sources.lab:
            noise *= self.sources.lab.noise_gain
        elif noise is None and not learned and all(frame.noise_variance for frame in frames):
            noise = torch.tensor([frame.noise_variance for frame in frames], device=self.device)
        shots = [frame.shot for frame in frames]
        operator = batched(members) if len(set(members)) > 1 else members[0]
        sets = members[0]._sets
        most = max(shot.y.shape[1] for shot in shots)
        padded = [np.pad(shot.y, ((0, 0), (0, most - shot.y.shape[1]))) for shot in shots]
        y = torch.from_numpy(np.stack(padded)).to(self.device)
        valid = ~y.isnan() if any(np.isnan(frame.shot.y).any() for frame in frames) else None

        def planes(values: torch.Tensor) -> np.ndarray:
            """(B, planes, H, W), whether the operator has planes of its own or not."""
            values = values.mT if frames[0].shot.transposed else values
            window: list[Any] = [..., *(frames[0].shot.window or ())]
            return values.flatten(1, -3)[tuple(window)].cpu().numpy()

        start = time.perf_counter()
        with torch.no_grad(), waiting("solving", hidden=self.args.quiet, after=_LONG_SOLVE_SECONDS):
            result = layer.solve(y, operator=operator, noise_variance=noise, valid=valid)
            image, variance = result.image, result.variance
            if sets > 1:
                image = torch.stack([op.combine(x) for op, x in zip(cycle(members), image)])
                variance = variance.sum(-3)
            images = planes(image)
            deviations = planes(variance.sqrt()) if self.args.uncertainty else None
        seconds = (time.perf_counter() - start) / len(frames)
        errors = (sets * result.mse.flatten(1).mean(1)).tolist()
        statuses = result.status.flatten(1).tolist()
        assert result.outlier is not None and result.rejected is not None
        rejected = result.rejected.any(1).cpu().numpy()
        outliers = result.outlier.flatten(1).amax(1).tolist()
        iterations = result.iterations.flatten(1).amax(1).tolist()
        return [
            _Solved(
                images[index],
                None if deviations is None else deviations[index],
                errors[index],
                worst(statuses[index]),
                outliers[index],
                np.flatnonzero(rejected[index]),
                iterations[index],
                seconds,
                frame,
                sets,
            )
            for index, frame in enumerate(frames)
        ]

    def _write(self, task: Task, solved: _Solved, operator: Operator) -> Row:
        if not np.isfinite(solved.image).all():
            raise ValueError(f"the solver gave no finite image. {advice(solved.status, None)}")
        stack, delay = task.is_stack, self._delay(solved, operator)
        if delay is not None and not solved.status.is_failure:  # the outliers were its symptom
            solved = solved._replace(status=Status.MISMATCH)
        known_range = self.args.range or solved.frame.value_range
        black, white = known_range or guessed_range(solved.image, stack=stack)
        outputs = task.outputs(self.args)
        row = Row(
            input=task.label,
            output=next(iter(outputs)),
            status=solved.status.name.lower(),
            predicted_psnr_db=_decibels(white - black, solved.mse),
            seconds=solved.seconds,
            iterations=solved.iterations,
            black=black,
            white=white,
        )
        lab = self.sources.lab
        remarks = [*_left_out(task, solved), *solved.frame.found.notes]
        if solved.sets > 1:
            remarks.append("two sets of coil maps were used, as for an object that is folded in")
        if solved.status is not Status.CONVERGED:
            remarks.insert(0, advice(solved.status, lab, solved.outlier, delay))
        if row.needs_attention:
            complain(f"{task.label}: the image is not to be trusted. {remarks[0]}")
        if self.args.reference:
            row = _scored(row, task, solved.image, known_range)
        row = row._replace(message="; ".join(filter(None, [row.message, *remarks])))
        files = {}
        for name, (kind, is_deviation) in outputs.items():
            array = solved.deviation if is_deviation else solved.image
            assert array is not None
            files[name] = encode_image(
                array, kind, (black, white), stack=stack, placement=task.placement
            )
        self.folder.commit(files, task.key(self.args), (task.reference_digest, row))
        return row

    def _delay(self, solved: _Solved, operator: Operator) -> int | None:
        """Another ``--delay`` that explains why the readings do not fit."""
        lab, shot = self.sources.lab, solved.frame.shot
        if not (lab and shot.delayed and (solved.status.is_failure or len(solved.rejected))):
            return None
        delay = find_delay(operator, shot.delayed, lab.delays, self.device)
        if delay is None or np.array_equal(shot.delayed(delay)[0], shot.y[0], equal_nan=True):
            return None
        return delay


def _left_out(task: Task, solved: _Solved) -> list[str]:
    remarks = []
    if missing := np.isnan(solved.frame.shot.y).sum():
        remarks.append(f"{missing} reading(s) were left out as invalid or missing")
    if len(solved.rejected):
        numbers = listed([index + 1 for index in solved.rejected.tolist()])
        remarks.append(f"{len(solved.rejected)} reading(s) were left out as outliers: {numbers}")
    for remark in remarks:
        warn(f"{task.label}: {remark}")
    return remarks


def _scored(row: Row, task: Task, image: np.ndarray, known_range: Range | None) -> Row:
    if task.reference is None:
        psnr, ssim, remark = None, None, f"no single reference image is named {task.name}"
    else:
        try:
            psnr, ssim, remark = score(image, task.reference, known_range)
        except ValueError as error:
            complain(str(error))
            return row._replace(status=BAD_REFERENCE, message=str(error))
    if remark:
        warn(f"{task.label}: {remark}")
    return row._replace(psnr_db=psnr, ssim=ssim, message=remark)


def _decibels(peak: float, mse: float) -> float:
    return 20 * math.log10(peak) - 10 * math.log10(mse) if mse else math.inf
