"""Running ``turboamp demo``."""

from argparse import Namespace

import torch
from torch import Tensor
from tqdm import tqdm

from torch_turboamp import Result, Status, TurboAMP, kernels
from torch_turboamp.bench._images import to_grey
from torch_turboamp.bench._records import quality
from torch_turboamp.bench._resources import timed
from torch_turboamp.bench._samples import photograph, square
from torch_turboamp.bench._save import save_figure
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.catalogue.spec import OperatorSpec
from torch_turboamp.cli._batches import pick_device
from torch_turboamp.cli.demo._figure import Panel, draw
from torch_turboamp.io import read_image
from torch_turboamp.layer import Preset
from torch_turboamp.operators import Operator
from torch_turboamp.solvers import Progress


@torch.no_grad()
def demo(args: Namespace) -> None:
    device = pick_device(args.device)
    recipe = OperatorSpec(args.operator, (args.size, args.size), args.ratio, args.seed)
    source = to_grey(read_image(args.image)) if args.image else photograph()
    truth = square(source, args.size).to(device)
    count = recipe.num_measurements
    kind = "Gaussian" if args.operator == "gaussian" else "random DCT"
    task = f"{truth.numel():,} pixels from {count:,} {kind} measurements ({args.ratio:.0%})"
    task += "" if args.snr is None else f" at {args.snr:g} dB SNR"
    code = f" with {kernels.status()}" if device.type == "cpu" else ""
    print(f"Recovering {task} on {device}{code}", flush=True)

    op = recipe.build().to(device)
    y, _ = add_noise(op(truth[None]), args.snr, args.seed)
    # Scaled to fit the measurements best, as the adjoint's own scale is arbitrary.
    back = op.adjoint(y)[0]
    back *= back.square().sum() / op(back).square().sum().clamp_min(1e-30)
    panels = [_score("back-projection", back, truth)]
    supports = []
    for preset in args.preset:
        result, cost = _solve(op, y, preset)
        panels.append(_score(preset, result.image[0], truth, cost))
        supports.append(tuple(level[0, 0].cpu() for level in result.support))
        if (status := Status(int(result.status))) != Status.CONVERGED:
            print(status.message)

    title = f"{task}, with no training"
    save_figure(draw(truth[0].cpu(), y.flatten().cpu(), panels, supports[0], title), args.output)
    print(f"Wrote {args.output}")


def _solve(op: Operator, y: Tensor, preset: Preset) -> tuple[Result, str]:
    """The result, and what it cost in words."""
    layer = TurboAMP(op, preset).to(y.device)
    with tqdm(unit="iteration", desc=preset, leave=False, disable=None) as bar:

        def advance(progress: Progress) -> None:
            bar.total = progress.max_iterations
            bar.update()

        setup = timed(layer.prepare, y.device)[1]
        result, seconds = timed(lambda: layer.solve(y, callback=advance), y.device)
    iterations = int(result.iterations)
    return result, f"{seconds:.2f} s for {iterations} iterations, after {setup:.2f} s of set-up"


def _score(name: str, image: Tensor, truth: Tensor, cost: str = "") -> Panel:
    scores = quality(image, truth)
    line = f"{name:16} NMSE {scores['nmse_db']:6.2f} dB   PSNR {scores['psnr']:5.2f} dB   {cost}"
    print(line.rstrip(), flush=True)
    return Panel(name, image[0].cpu(), f"PSNR {scores['psnr']:.1f} dB")
