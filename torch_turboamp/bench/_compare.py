"""A comparison from start to finish: checking the request, running it, saving the report."""

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torch_turboamp.bench._gallery import Gallery
from torch_turboamp.bench._journal import Journal
from torch_turboamp.bench._methods import Method, parse_methods
from torch_turboamp.bench._metric import Metrics, Scorer
from torch_turboamp.bench._records import Case
from torch_turboamp.bench._report import Report
from torch_turboamp.bench._runner import Run
from torch_turboamp.bench._save import save_report
from torch_turboamp.bench._sensing import Sensing, parse_operators
from torch_turboamp.bench._zoom import Zoom, choose_boxes
from torch_turboamp.io.listing import PathLike
from torch_turboamp.operators import Operator

# With no pixel this bright in any image, the images are taken not to be in [0, 1] units.
_DIM = 0.1


def compare(
    images: Mapping[str, Tensor] | Tensor,
    methods: Sequence[str] | Mapping[str, str | Callable[..., Any]] = ("min-norm", "default"),
    operators: Sequence[str | Operator] = ("dct",),
    *,
    ratios: Sequence[float] | None = None,
    measurements: Sequence[int] | None = None,
    snr_db: Sequence[float | None] = (None,),
    seed: int = 0,
    device: torch.device | str = "cpu",
    batch_size: int | None = None,
    output: PathLike | None = None,
    name: str = "report",
    redo: Collection[str] = (),
    progress: bool = False,
    metrics: Metrics = (),
    flops: bool = False,
    against: str | None = None,
    zoom: Zoom | None = None,
) -> Report:
    """Score each method under each operator, size and noise level.

    ``images`` is a (B, C, H, W) tensor, or (C, H, W) tensors by name. Methods and operators are
    written as on the command line; a method may also be ``f(y, op)`` or ``f(op)(y)``. The sizes
    are ``ratios`` (0.25 by default) or ``measurements``.

    A method of your own gets the true noise level, (B, C), through an argument that is named
    ``noise_variance`` or ``sigma`` and has no default.

    ``metrics`` are further measures by name, each ``f(estimate, truth)`` or a :class:`Metric`.
    ``flops`` solves each image once more, to count its operations. ``against`` names the method
    that the others are tested against, by default the first.

    With ``output``, tables, plots and reconstructions are written there under ``name``, and
    results that the folder already holds are reused, except those of the methods in ``redo``
    (or "all"). ``zoom`` names the images of the figure with crops and error maps, and may map each
    to its crop, (top, left, side) in pixels.

    A method that raises is listed in the report's ``failures``, and the others go on.
    """
    named = _named(images)
    contenders = parse_methods(methods)
    sensings = parse_operators(operators, ratios, measurements, seed)
    levels = list(dict.fromkeys(None if s is None or s == math.inf else float(s) for s in snr_db))
    _check(contenders, sensings, levels, batch_size, name, redo)
    if zoom is not None and output is None:
        raise ValueError("the figure that zoom= describes is written to a folder: give output=")
    boxes = choose_boxes(named, zoom)
    where = torch.device(device)
    report = Report(seed, against=_label(against, contenders))
    alike = {(image.shape, image.dtype): image for image in named.values()}.values()
    truths = {(x.shape, x.dtype): x for s in sensings for x in map(s.scene, alike)}
    scorer = Scorer(metrics, list(truths.values()), where)
    report.higher_is_better = {key: m.higher_is_better for key, m in scorer.metrics.items()}
    cases = [Case(s.label, s.size, level) for s in sensings for level in levels]
    labels = [method.label for method in contenders]
    gallery = None if output is None else Gallery(Path(output), name, cases, labels, list(named))
    journal = Journal(gallery.output if gallery else None)
    pixels = [image[0].numel() for image in named.values()]
    trials = sum(len(m.candidates(count)) for m in contenders for count in pixels[:: m.every])
    total = trials * len(sensings) * len(levels)
    with tqdm(total=total, unit="image", disable=None if progress else True) as bar:
        run = Run(
            named,
            levels,
            seed,
            where,
            batch_size,
            journal,
            redo,
            bar,
            report,
            scorer,
            flops,
            gallery,
        )
        for sensing in sensings:
            run.all_methods(sensing, contenders)
    order = {key: n for keys in (cases, labels) for n, key in enumerate(keys)}
    position = {image: n for n, image in enumerate(named)}
    report.records.sort(key=lambda r: (order[r.case], order[r.method], position[r.image]))
    if gallery is not None:
        save_report(report, named, gallery, boxes)
    return report


def _label(against: str | None, methods: list[Method]) -> str | None:
    """A method by its label, as it was written, or by a name that only it has."""
    if against is None:
        return None
    exact = [m for m in methods if m.label in (against, against.replace(",", ", "))]
    found = exact or [method for method in methods if method.name == against]
    if len(found) != 1:
        labels = [method.label for method in methods]
        raise ValueError(f"cannot test against {against!r}: choose from {labels}")
    return found[0].label


def _named(images: Mapping[str, Tensor] | Tensor) -> dict[str, Tensor]:
    named = (
        dict(images) if isinstance(images, Mapping) else {str(n): x for n, x in enumerate(images)}
    )
    if not named:
        raise ValueError("there are no images to compare on")
    for name, image in named.items():
        if image.ndim != 3 or not (image.is_floating_point() or image.is_complex()):
            raise ValueError(
                f"image {name!r} is {image.dtype} of shape {tuple(image.shape)}: expected "
                "floating-point (C, H, W) images by name, or one (B, C, H, W) tensor"
            )
    if 0 < (peak := max(image.abs().max().item() for image in named.values())) < _DIM:
        warnings.warn(
            f"The brightest pixel is {peak:.3g}, but PSNR, SSIM and metrics take white to be 1, "
            "so they will flatter every method. Divide the images by their peak.",
            stacklevel=3,
        )
    return {str(name): image.detach().cpu() for name, image in named.items()}


def _check(
    methods: list[Method],
    sensings: list[Sensing],
    levels: list[float | None],
    batch_size: int | None,
    name: str,
    redo: Collection[str],
) -> None:
    """Mistakes are reported now, not hours into the run."""
    if not levels or not all(level is None or math.isfinite(level) for level in levels):
        raise ValueError(f"expected SNRs in dB, with inf or None for no noise, got {levels}")
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"the batch size must be at least 1, not {batch_size}")
    if not name or Path(name).name != name:
        raise ValueError(f"the report's name must be a plain file name, not {name!r}")
    known = {"all", *(method.name for method in methods), *(method.label for method in methods)}
    if unknown := set(redo) - known:
        raise ValueError(f"cannot redo {sorted(unknown)}: choose from {sorted(known)}")
    for method, sensing in itertools.product(methods, sensings):
        method.settings({}, sensing.ratio).check_files()
