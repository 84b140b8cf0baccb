"""The acrylic disc of the Helsinki Tomography Challenge 2022."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import torch
import torch.nn.functional as F
from torch import Tensor

_VIEWS, _BINNING = np.arange(20) * 19, 4


class Scan(NamedTuple):
    sinogram: Tensor  # (views, bins)
    angles: Tensor
    lengths: dict[str, float]  # as `Tomography` names them, in mm
    reference: Tensor  # (H, W), the laboratory's filtered back-projection of all views


def disc(scan: Path, image: Path) -> Scan:
    """20 views over half a turn. The detector and the image are binned by four."""
    record, reference = _only_variable(scan), torch.tensor(_only_variable(image)).float()
    stated, sinogram = record["parameters"], torch.tensor(record["sinogram"][_VIEWS]).float()
    source = stated["distanceSourceOrigin"]
    lengths = {
        "source_distance": source,
        "detector_distance": stated["distanceSourceDetector"] - source,
        "pixel_size": _BINNING * stated["effectivePixelSizePost"],
        "bin_size": _BINNING * stated["pixelSizePost"],
    }
    return Scan(
        F.avg_pool1d(sinogram, _BINNING),
        torch.tensor(stated["angles"][_VIEWS]),
        lengths,
        F.avg_pool2d(reference[None], _BINNING)[0],
    )


def _only_variable(path: Path) -> Any:
    name = scipy.io.whosmat(path)[0][0]
    return scipy.io.loadmat(path, simplify_cells=True)[name]
