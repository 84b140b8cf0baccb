"""The layer: checks its input, picks the parts and returns the result."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.torch_version import TorchVersion

from torch_turboamp._calls import Call, split_call
from torch_turboamp._checks import can_read, check_choice, check_count, working_dtype
from torch_turboamp._curves import convergence_curves
from torch_turboamp._folding import Fold, among, joined, unchecked
from torch_turboamp._heap import keep_freed_memory
from torch_turboamp._inputs import (
    check_bounds,
    check_measurements,
    shape_bounds,
    shared_by_channels,
)
from torch_turboamp._transforms import is_part_of_a_compiled_model
from torch_turboamp._variances import check_noise_values, shape_noise
from torch_turboamp.denoisers import InvariantTree, NonLocal, WaveletTree
from torch_turboamp.denoisers._base import Denoiser
from torch_turboamp.denoisers._plugged import as_denoiser
from torch_turboamp.operators import Operator
from torch_turboamp.operators._base import operator_device, operator_dtype
from torch_turboamp.operators._batched import PerImage, for_images
from torch_turboamp.operators.adapters import accept, passes
from torch_turboamp.result import Result
from torch_turboamp.solvers import AMP, VAMP, Progress, Status
from torch_turboamp.solvers._base import Known, Solution, Solver
from torch_turboamp.solvers._loop import Run
from torch_turboamp.solvers._revisions import revised
from torch_turboamp.solvers._status import failed

__all__ = ["TurboAMP"]

Preset = Literal["default", "best", "paper-gm", "paper-bg"]

# A warning names this many of the images that it is about.
_MOST_NAMED = 5
_BOUNDS = "lower_bound", "upper_bound"

_PRESETS: dict[str, tuple[type[AMP] | type[VAMP], Callable[..., Denoiser]]] = {
    "default": (VAMP, InvariantTree),
    "best": (VAMP, NonLocal),
    "paper-gm": (AMP, lambda **options: WaveletTree("gm", **options)),
    "paper-bg": (AMP, lambda **options: WaveletTree("bg", **options)),
}


class TurboAMP(nn.Module):
    """Recovers images (B, C, H, W) from measurements (B, C, M), with no training.

    Args:
        operator: an operator, a deepinv physics, or a SciPy or PyLops ``LinearOperator``. It may
            come with each call instead.
        preset: ``"default"``, ``"best"``, ``"paper-gm"`` or ``"paper-bg"``. It picks the solver
            and the denoiser.
        solver: one of ``solvers``, or any ``solver(y, operator, denoiser, noise_variance)`` that
            returns the images.
        denoiser: one of ``denoisers``, or any ``denoiser(x, sigma)`` on images (B, C, H, W) with
            one standard deviation per image.
        noise_variance: ``None`` to learn it; or a number, one per image, or one per measurement.
        noise_model: of learned noise: ``"gaussian"``, or ``"poisson"``, whose variance is
            gain * signal + floor. By default, whichever the data show.
        bounds: the least and the greatest pixel value, such as ``(0, None)``; numbers, or tensors
            of one element. For real images.
        offset: ``True`` fits an unknown constant in each image's readings, and ``False`` never
            does. By default one is fitted when the data show it.
        iterations: run exactly this many, with no host synchronisation in the loop. By default
            each image stops on its own.
        channels: ``"joint"`` takes the last leading dimension of a ``y`` of three or more
            dimensions as the channels of one image. ``"separate"`` recovers each on its own.
        learnable: make the constants of the preset's prior and schedule parameters.
        backward_steps: differentiate only each image's last so many iterations. The result is the
            same, and the memory does not grow with the others.
        checkpoint: recompute iterations in the backward pass instead of storing them.
        compile: run the iteration through ``torch.compile``. The first call is slow.
    """

    noise_variance: Tensor | float | None
    offset: bool | None = None  # for layers that were pickled without these
    noise_model: str | None = None
    backward_steps: int | None = None

    def __init__(
        self,
        operator: Any = None,
        preset: Preset = "default",
        *,
        solver: Callable[..., Any] | None = None,
        denoiser: Callable[..., Tensor] | None = None,
        noise_variance: Tensor | float | None = None,
        noise_model: Literal["gaussian", "poisson"] | None = None,
        bounds: tuple[Tensor | float | None, Tensor | float | None] | None = None,
        offset: bool | None = None,
        iterations: int | None = None,
        channels: Literal["joint", "separate"] = "joint",
        learnable: bool = False,
        backward_steps: int | None = None,
        checkpoint: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__()
        check_choice("preset", preset, _PRESETS)
        check_choice("channels", channels, ("joint", "separate"))
        if noise_model is not None:
            check_choice("noise_model", noise_model, ("gaussian", "poisson"))
        if solver is not None and (not callable(solver) or isinstance(solver, type)):
            raise TypeError(f"solver must be an instance such as solvers.VAMP(); got {solver!r}")
        if compile and TorchVersion(torch.__version__) < "2.11":  # its tracer fails on named tuples
            raise RuntimeError(
                f"compile=True needs torch 2.11 or later; this is {torch.__version__}. Upgrade "
                "torch, or leave it out: the result is the same."
            )
        make_solver, make_denoiser = _PRESETS[preset]
        self.operator: Any = accept(operator)
        self.solver = make_solver(learnable=learnable) if solver is None else solver
        self.denoiser = make_denoiser(learnable=learnable) if denoiser is None else denoiser
        as_denoiser(self.denoiser)
        self.iterations = None if iterations is None else check_count("iterations", iterations)
        self.channels, self.checkpoint, self._compile = channels, checkpoint, compile
        if offset is not None and not isinstance(offset, bool):
            raise TypeError(
                f"offset must be True, False or None; got {offset!r}. Subtract a known one from y."
            )
        self.offset, self.noise_model = offset, noise_model
        if bounds is not None or offset or noise_model == "poisson" or backward_steps:
            self._need_built_in("bounds, offset, noise_model and backward_steps")
        if backward_steps is not None:
            self.backward_steps = check_count("backward_steps", backward_steps)
        if noise_variance is not None:
            check_noise_values(noise_variance)
        values = noise_variance, *check_bounds(bounds)
        for name, value in zip(("noise_variance", *_BOUNDS), values, strict=True):
            if value is None or isinstance(value, int | float | nn.Parameter):
                setattr(self, name, value)
            else:
                self.register_buffer(name, torch.as_tensor(value), persistent=False)

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        noise_variance: Tensor | float | None = None,
        valid: Tensor | None = None,
        x0: Tensor | None = None,
        x_gt: Tensor | None = None,
        compute_metrics: bool = False,
    ) -> Any:
        """The images. Warns if any is known to be wrong; :meth:`solve` tells more.

        With ``compute_metrics``, as deepinv's trainer calls it: the images and convergence curves,
        with PSNR against ``x_gt``.
        """
        call = Call(y, operator, noise_variance, valid, x0)
        run = self._run(None, details=compute_metrics)
        solution = self._dispatch(call, run)
        status = solution.status
        if self.iterations is None and can_read(status) and failed(status).any():
            for code in status[failed(status)].unique().tolist():
                where = (status == code).nonzero()[:_MOST_NAMED].tolist()
                warnings.warn(f"At {where}: {Status(code).message}", RuntimeWarning, stacklevel=2)
        if not compute_metrics or solution.iterations is None:
            return solution.image

        def after(count: int) -> Tensor:
            brief = replace(run, iterations=count, details=False)
            return self._dispatch(call, brief).image

        most = self.iterations or int(solution.iterations.max())
        return solution.image, convergence_curves(after, solution.image, most, x_gt)

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        noise_variance: Tensor | float | None = None,
        valid: Tensor | None = None,
        x0: Tensor | None = None,
        callback: Callable[[Progress], None] | None = None,
    ) -> Result:
        """The images, with their predicted error, their status and all that was learned.

        ``valid`` is booleans like ``y``. A reading marked false is left out, whatever it holds.
        ``x0`` is an estimate in the shape of the result. A good one saves iterations.
        """
        run = self._run(callback, details=True)
        found: Any = self._dispatch(Call(y, operator, noise_variance, valid, x0), run)
        found = found._replace(support=found.support or (), parameters=found.parameters or {})
        return Result(mse=found.variance.mean((-2, -1)), **found._asdict())

    def prepare(self, operator: Any = None) -> None:
        """Do the one-off work on the operator now, rather than in the first call."""
        operator = self._operator(operator)
        if isinstance(self.solver, Solver) and isinstance(operator, Operator):
            like = torch.empty(0, dtype=operator_dtype(operator), device=operator_device(operator))
            noise = self.noise_variance
            uneven = isinstance(noise, Tensor) and noise.shape[-1:] == (operator.num_measurements,)
            with torch.no_grad():
                for part in passes(operator):
                    self.solver.prepare(part, like, even_noise=not uneven)

    def _operator(self, operator: Any) -> Any:
        if operator is None and self.operator is None:
            raise ValueError("no operator: use TurboAMP(operator)(y) or TurboAMP()(y, operator)")
        return self.operator if operator is None else accept(operator)

    def _run(self, callback: Callable[[Progress], None] | None, *, details: bool) -> Run:
        options = self.checkpoint, self._compile, details, self.backward_steps
        return Run(self.iterations, callback, *options)

    def _need_built_in(self, arguments: str) -> None:
        if not isinstance(self.solver, Solver):
            raise ValueError(f"{arguments} need a built-in solver; yours is not told of them")

    def _dispatch(self, call: Call, run: Run) -> Solution:
        if is_part_of_a_compiled_model():
            return torch.compiler.disable(self._dispatch)(call, run)
        noise = self.noise_variance if call.noise is None else call.noise
        call = call._replace(operator=self._operator(call.operator), noise=noise)
        if call.valid is not None or call.x0 is not None:
            self._need_built_in("x0, and readings that are not valid,")
        problems = split_call(call, self._takes_together)
        solutions: list[Solution] = []
        total = sum(problem.y.shape[0] for problem in problems) if len(problems) > 1 else None
        for problem in problems:
            part = run.seen_as(partial(among, [x.image for x in solutions], total))
            solutions.append(self._solve(problem, part))
        solution = joined(solutions)
        if self.backward_steps is not None and torch.is_grad_enabled():
            # Some act only on the first step, and distributed training needs a gradient for each.
            unused = sum(0 * x.sum().real for x in self.parameters() if x.requires_grad)
            solution = solution._replace(image=solution.image + unused)
        return solution

    def _takes_together(self, y: Tensor, operator: PerImage, even_noise: bool) -> bool:
        like = y.new_empty(0, dtype=working_dtype(y))
        return isinstance(self.solver, Solver) and self.solver.takes_together(
            operator, like, even_noise
        )

    def _solve(self, problem: Call, run: Run) -> Solution:
        """The solution, with the image's leading dimensions in front of every tensor."""
        y, operator = problem.y, problem.operator
        checked = check_measurements(y, operator)
        joint = self.channels == "joint" and getattr(self.solver, "joint_channels", True)
        fold = Fold(y, operator, joint)
        given = fold.readings(shape_noise(problem.noise, checked))
        if isinstance(operator, PerImage) and (each := fold.shape[0] // y.shape[0]) > 1:
            operator = operator.take([i // each for i in range(fold.shape[0])])
        start = fold.images(problem.x0, checked)
        folded = Call(fold.readings(checked), operator, given, fold.readings(problem.valid), start)
        with torch.autocast(y.device.type, enabled=False):
            solution = self._recover(folded, run.seen_as(fold.image_back))
        if given is not None and run.details:
            solution = solution._replace(noise_variance=given.mean(2))
        return fold.back(solution)

    def _recover(self, problem: Call, run: Run) -> Solution:
        (y, operator, noise, valid, start), solver = problem, self.solver
        if not y.numel():
            return unchecked(operator.adjoint(y), y)
        if not isinstance(solver, Solver):
            image = solver(y, operator, self.denoiser, noise)
            shape = (*y.shape[:2], *operator.image_shape)
            if not isinstance(image, Tensor) or image.shape != shape:
                raise ValueError(f"the solver must return images of shape {shape}")
            return unchecked(image, y)
        if self.noise_model == "poisson" and (y.is_complex() or noise is not None):
            raise ValueError(
                "noise_model='poisson' learns the noise of real readings. Leave it out for complex "
                "ones, or if you give noise_variance."
            )
        keep_freed_memory(y)
        observed = None
        if readings := operator._observed():
            y, observed = y.where(readings.where, 0), readings.where.to(y.real.dtype)
            observed = observed.expand(y.shape[0], -1, -1)
        # Inside a graph no error can be raised, so a bad image is set aside with a status.
        sound = y.isfinite().flatten(1).all(1)
        if valid is not None:
            valid = shared_by_channels(valid)
            sound = sound & valid.flatten(1).any(1)
            valid = (valid | ~sound[:, None, None]).to(y.real.dtype)
        y = torch.where(sound[:, None, None], y, 0)
        low, high = (getattr(self, name, None) for name in _BOUNDS)  # older pickles have none
        bounds, denoiser = shape_bounds((low, high), y, operator), as_denoiser(self.denoiser)
        known = Known(noise, bounds, self.offset, start, valid, self.noise_model, None, observed)
        whole: list[Tensor] = []  # what a callback sees of the images that are not solved again

        def attempt(y: Tensor, known: Known) -> Solution:
            places = known.places
            part = run if places is None else run.seen_as(partial(whole[0].index_copy, 0, places))
            solution = solver.solve(y, for_images(operator, places), denoiser, known, part)
            image = solution.image
            if places is None or run.callback:
                whole[:] = [image if places is None else whole[0].index_copy(0, places, image)]
            return solution

        solution = revised(attempt, y, operator, known, run)
        if bounds:
            solution = solution._replace(image=solution.image.clamp(*bounds))
        status = torch.where(sound, solution.status, int(Status.INVALID_INPUT))
        return solution._replace(status=status)
