"""Setting up the presets and the baselines for a benchmark."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast, get_args

import torch
from torch import Tensor
from torch.nn.functional import unfold

from torch_turboamp import Status, TurboAMP, baselines
from torch_turboamp.bench._images import load_images
from torch_turboamp.layer import Preset
from torch_turboamp.operators import Block, Operator

PRESETS: tuple[Preset, ...] = get_args(Preset)
BASELINES = {
    "cosamp": "CoSaMP",
    "model-cs": "ModelCS",
    "bg-amp": "BGAMP",
    "spgl1": "SPGL1",
    "hmt-irwl1": "HMTIRWL1",
    "vb": "VB",
    "mcmc": "MCMC",
    "ista-net+": "ISTANetPlus",
    "sodas-net": "SODASNet",
    "opine-net+": "OPINENetPlus",
    "learned-amp": "LearnedAMP",
    "tv": "TV",
    "gap-tv": "GAPTV",
    "bm3d": "BM3DVAMP",
}


def worst_status(codes: Tensor) -> Status:
    return max(map(Status, codes.flatten().tolist()), key=lambda s: (s.is_failure, s))


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A batch of estimates, and what the layer says of them, each (B, C)."""

    image: Tensor
    mse: Tensor | None = None
    status: Tensor | None = None
    iterations: Tensor | None = None
    model: Any = None  # What holds the method's parameters.
    noise_given: bool = False

    def diagnostics(self, index: int, error: Tensor) -> dict[str, Any]:
        """For one image. Its status is converged only if that of every channel is."""
        if self.mse is None or self.status is None or self.iterations is None:
            return dict.fromkeys(("status", "iterations", "mse_prediction_db"))
        ratio = self.mse[index].mean().cpu() / error.abs().square().mean()
        return {
            "status": worst_status(self.status[index]).name.lower(),
            "iterations": self.iterations[index].float().mean().item(),
            "mse_prediction_db": 10 * ratio.nan_to_num(1.0).clamp(1e-20, 1e20).log10().item(),
        }


Solver = Callable[[Tensor, Tensor], Outcome]


def noise_is_given(options: dict[str, Any]) -> bool:
    """Takes ``noise=`` out of the options."""
    noise = options.pop("noise", "learned")
    if noise not in ("learned", "given"):
        raise ValueError(f"noise= takes learned or given, not {noise!r}")
    return noise == "given"


def preset_solver(name: str, op: Operator, options: dict[str, Any], device: torch.device) -> Solver:
    options = dict(options)
    given = noise_is_given(options)
    layer = TurboAMP(op, cast(Preset, name), **options).to(device)
    layer.prepare()

    def solver(y: Tensor, noise_variance: Tensor) -> Outcome:
        result = layer.solve(y, noise_variance=noise_variance if given else None)
        return Outcome(result.image, result.mse, result.status, result.iterations, layer, given)

    return solver


def baseline_solver(
    name: str, op: Operator, options: dict[str, Any], device: torch.device
) -> Solver:
    options = dict(options)
    if name == "ista-net+" and "refit" in options:
        options["initialization"] = fit_initialization(op, options.pop("refit"))
    method = getattr(baselines, BASELINES[name])(op, **options).to(device).eval()
    method.prepare()
    return lambda y, _: Outcome(method(y), model=method)


def fit_initialization(op: Operator, folder: str) -> Tensor:
    """ISTA-Net's linear start for a new block matrix: least squares on the folder's images.

    The authors' start belongs to their matrix. Without this, a test under another matrix would
    blame the network for the loss of a start that takes a second to fit.
    """
    if not isinstance(op, Block):
        raise ValueError("refit= needs a block operator")
    matrix = op.matrix.double().cpu()
    side = round(matrix.shape[1] ** 0.5)
    moments = matrix.new_zeros(side**2, side**2)
    for image in load_images(folder, grey=True).values():
        blocks = unfold(image, side, stride=side // 2 + 1)
        moments += blocks @ blocks.T
    cross = moments @ matrix.T
    return (cross @ torch.linalg.pinv(matrix @ cross, hermitian=True)).float()
