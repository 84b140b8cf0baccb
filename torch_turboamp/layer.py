"""The layer: checks its input, picks the parts and returns the result."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.torch_version import TorchVersion

from torch_turboamp._checks import can_read, check_choice, check_count
from torch_turboamp._curves import convergence_curves
from torch_turboamp._heap import keep_freed_memory
from torch_turboamp._inputs import (
    check_bounds,
    check_measurements,
    check_noise_values,
    shape_bounds,
    shape_noise,
    shared_by_channels,
    without_invalid,
)
from torch_turboamp._tensors import concatenate, map_tensors
from torch_turboamp.denoisers import InvariantTree, NonLocal, WaveletTree
from torch_turboamp.denoisers._base import Denoiser
from torch_turboamp.denoisers._plugged import as_denoiser
from torch_turboamp.operators import Operator
from torch_turboamp.operators._base import operator_device, operator_dtype
from torch_turboamp.operators.adapters import accept, split_problems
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
        checkpoint: recompute iterations in the backward pass instead of storing them.
        compile: run the iteration through ``torch.compile``. The first call is slow.
    """

    noise_variance: Tensor | float | None
    offset: bool | None = None  # for layers that were pickled without these
    noise_model: str | None = None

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
        if bounds is not None or offset or noise_model == "poisson":
            self._need_built_in("bounds, offset and noise_model")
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
        x_gt: Tensor | None = None,
        compute_metrics: bool = False,
    ) -> Any:
        """The images. Warns if any is known to be wrong; :meth:`solve` tells more.

        With ``compute_metrics``, as deepinv's trainer calls it: the images and convergence curves,
        with PSNR against ``x_gt``.
        """
        run = self._run(None, details=compute_metrics)
        solution = self._dispatch(y, operator, noise_variance, valid, run)
        status = solution.status
        if self.iterations is None and can_read(status) and failed(status).any():
            for code in status[failed(status)].unique().tolist():
                where = (status == code).nonzero()[:_MOST_NAMED].tolist()
                warnings.warn(f"At {where}: {Status(code).message}", RuntimeWarning, stacklevel=2)
        if not compute_metrics or solution.iterations is None:
            return solution.image

        def after(count: int) -> Tensor:
            brief = replace(run, iterations=count, details=False)
            return self._dispatch(y, operator, noise_variance, valid, brief).image

        most = self.iterations or int(solution.iterations.max())
        return solution.image, convergence_curves(after, solution.image, most, x_gt)

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        noise_variance: Tensor | float | None = None,
        valid: Tensor | None = None,
        callback: Callable[[Progress], None] | None = None,
    ) -> Result:
        """The images, with their predicted error, their status and all that was learned.

        ``valid`` is booleans like ``y``. A reading marked false is left out, whatever it holds.
        """
        run = self._run(callback, details=True)
        found: Any = self._dispatch(y, operator, noise_variance, valid, run)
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
                self.solver.prepare(operator, like, even_noise=not uneven)

    def _operator(self, operator: Any) -> Any:
        if operator is None and self.operator is None:
            raise ValueError("no operator: use TurboAMP(operator)(y) or TurboAMP()(y, operator)")
        return self.operator if operator is None else accept(operator)

    def _run(self, callback: Callable[[Progress], None] | None, *, details: bool) -> Run:
        return Run(self.iterations, callback, self.checkpoint, self._compile, details)

    def _need_built_in(self, arguments: str) -> None:
        if not isinstance(self.solver, Solver):
            raise ValueError(f"{arguments} need a built-in solver; yours is not told of them")

    def _dispatch(self, y: Tensor, operator: Any, noise: Any, valid: Any, run: Run) -> Solution:
        operator = self._operator(operator)
        noise = self.noise_variance if noise is None else noise
        if valid is None:
            problems = split_problems(y, operator, noise)
            return _joined([self._solve(*problem, None, run) for problem in problems])
        self._need_built_in("readings that are not valid")
        y, valid = without_invalid(y, valid)
        # A reading of the operator's may be made of several of y, and needs them all.
        gaps = split_problems((~valid).to(y.dtype), operator, 0.0)
        pairs = zip(split_problems(y, operator, noise), gaps, strict=True)
        return _joined([self._solve(*problem, gap[0] == 0, run) for problem, gap in pairs])

    def _solve(
        self, y: Tensor, operator: Operator, noise: Any, valid: Tensor | None, run: Run
    ) -> Solution:
        """The solution, with the image's leading dimensions in front of every tensor."""
        checked = check_measurements(y, operator)
        given = shape_noise(noise, checked)
        lead = tuple(y.shape[:-1])
        joint = (
            self.channels == "joint"
            and len(lead) > 1
            and getattr(self.solver, "joint_channels", True)
        )
        batch = lead[:-1] if joint else lead
        folded = math.prod(batch), lead[-1] if joint else 1

        def fold(x: Any) -> Any:
            return None if x is None else x.reshape(*folded, x.shape[-1])

        with torch.autocast(y.device.type, enabled=False):
            solution = self._recover(fold(checked), operator, fold(given), fold(valid), run)
        if given is not None and run.details:
            solution = solution._replace(noise_variance=fold(given).mean(2))
        shape = (*lead, *operator.image_shape)

        def per_channel(x: Tensor) -> Tensor:
            column = x[:, None] if x.ndim == 1 else x
            planes = math.prod(operator.image_shape[:-2])
            return column[..., None].expand(*folded, planes).reshape(shape[:-2])

        def unfold(x: Tensor) -> Tensor:
            # The two parts of a complex image keep a dimension even where y has no channels.
            channels = x.shape[1:2] if joint or x.shape[1] > 1 else ()
            return x.reshape((*batch, *channels, *x.shape[2:]))

        image = solution.image.reshape(shape)
        solution = Solution(
            image.to(y.dtype) if y.is_floating_point() and not image.is_complex() else image,
            *map_tensors(per_channel, (solution.status, solution.offset, solution.outlier)),
            (solution.rejected > 0).expand(*folded, y.shape[-1]).reshape(y.shape),
            *map_tensors(
                per_channel, (solution.iterations, solution.noise_variance, solution.noise_gain)
            ),
            map_tensors(lambda x: x.reshape(shape), solution.variance),
            *map_tensors(unfold, (solution.support, solution.parameters)),
        )
        paired = getattr(operator, "paired_channels", False)
        return _in_two_channels(solution, y.dtype) if paired else solution

    def _recover(
        self, y: Tensor, operator: Operator, noise: Tensor | None, valid: Tensor | None, run: Run
    ) -> Solution:
        if not y.numel():
            return _unchecked(operator.adjoint(y), y)
        solver = self.solver
        if not isinstance(solver, Solver):
            image = solver(y, operator, self.denoiser, noise)
            shape = (*y.shape[:2], *operator.image_shape)
            if not isinstance(image, Tensor) or image.shape != shape:
                raise ValueError(f"the solver must return images of shape {shape}")
            return _unchecked(image, y)
        if self.noise_model == "poisson" and (y.is_complex() or noise is not None):
            raise ValueError(
                "noise_model='poisson' learns the noise of real readings. Leave it out for complex "
                "ones, or if you give noise_variance."
            )
        keep_freed_memory(y)
        # Inside a graph no error can be raised, so a bad image is set aside with a status.
        sound = y.isfinite().flatten(1).all(1)
        if valid is not None:
            valid = shared_by_channels(valid)
            sound = sound & valid.flatten(1).any(1)
            valid = (valid | ~sound[:, None, None]).to(y.real.dtype)
        y = torch.where(sound[:, None, None], y, 0)
        low, high = (getattr(self, name, None) for name in _BOUNDS)  # older pickles have none
        bounds, denoiser = shape_bounds((low, high), y, operator), as_denoiser(self.denoiser)
        known = Known(noise, bounds, self.offset, None, valid, self.noise_model)

        def attempt(y: Tensor, known: Known) -> Solution:
            return solver.solve(y, operator, denoiser, known, run)

        solution = revised(attempt, y, operator, known, run)
        if bounds:
            solution = solution._replace(image=solution.image.clamp(*bounds))
        status = torch.where(sound, solution.status, int(Status.INVALID_INPUT))
        return solution._replace(status=status)


def _joined(solutions: list[Solution]) -> Solution:
    """Images with operators of their own may differ in their number of readings."""
    most = max(x.rejected.shape[-1] for x in solutions)
    margins = [(0, most - x.rejected.shape[-1]) for x in solutions]
    pairs = zip(solutions, margins, strict=True)
    return concatenate([x._replace(rejected=F.pad(x.rejected, margin)) for x, margin in pairs])


def _in_two_channels(solution: Solution, dtype: torch.dtype) -> Solution:
    """A complex image as deepinv's MRI holds it, with its real and imaginary parts as channels."""
    image = torch.stack([solution.image.real, solution.image.imag], 1)
    halved = solution._replace(variance=map_tensors(lambda x: x / 2, solution.variance))
    twice: Any = map_tensors(lambda x: torch.stack([x, x], 1), halved[1:-2])
    image = image.to(dtype) if dtype.is_floating_point else image
    return Solution._make((image, *twice, *solution[-2:]))


def _unchecked(image: Tensor, y: Tensor) -> Solution:
    count = torch.zeros(len(image), dtype=torch.int64, device=image.device)
    unknown = torch.full_like(image.real, math.nan)
    noise = unknown.new_full((len(image), 1), math.nan)
    zero, sound = torch.zeros_like(noise), noise.new_zeros(len(y), 1, y.shape[2])
    status = count + int(Status.UNCHECKED)
    return Solution(image, status, zero, count - 1, sound, count, noise, zero, unknown)
