"""The public recordings, each as its operator and its measurements."""

from pathlib import Path

import h5py
import matplotlib.cbook
import numpy as np
import scipy.io
import scipy.sparse.linalg
import tifffile
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.bench._samples import mirrored, square
from torch_turboamp.io import read_image
from torch_turboamp.operators import Convolution, MultiCoil, Snapshot, Sparse
from torch_turboamp.operators._sparse import parallel_beams

BANDS = 28


def brain(path: Path) -> tuple[Tensor, Tensor]:
    """The k-space to recover from, and that held out: a tenth, but none of the central 24x24."""
    kspace = torch.from_numpy(np.load(path))
    height, width = kspace.shape[1:]
    held = torch.from_numpy(np.random.RandomState(0).rand(height, width) < 0.1)
    held[height // 2 - 12 : height // 2 + 12, width // 2 - 12 : width // 2 + 12] = False
    return kspace * ~held, kspace * held


def simulated_scan(coils: int, shape: tuple[int, int]) -> Tensor:
    """Noisy k-space (coils, H, W) of an oval photograph: 24 central columns, and every fourth."""
    down, across = torch.meshgrid([torch.linspace(-1, 1, n) for n in shape], indexing="ij")
    image = F.interpolate(mirrored(512), shape)[0, 0] * (down.hypot(across) < 0.8)
    wires = torch.polar(torch.tensor(1.5), torch.arange(coils) * (2 * torch.pi / coils))
    maps = 1 / (torch.complex(across, down) - wires[:, None, None])
    kspace = MultiCoil(maps, torch.ones(shape, dtype=torch.bool))(image).view(coils, *shape)
    noise = torch.randn(
        kspace.shape, dtype=kspace.dtype, generator=torch.Generator().manual_seed(0)
    )
    columns = torch.arange(shape[1]) - shape[1] // 2
    return (kspace + 0.01 * noise) * ((columns % 4 == 0) | ((columns >= -12) & (columns < 12)))


def tooth(path: Path) -> tuple[Sparse, Tensor, Tensor]:
    """Every ninth view of the first row at 96x96, and damped least squares on all views."""
    with h5py.File(path) as file:
        scan = file["exchange"]
        dark = scan["data_dark"][:, 0].mean(0)
        transmission = (scan["data"][:, 0] - dark) / (scan["data_white"][:, 0].mean(0) - dark)
        angles = np.radians(scan["theta"][:])
    around_the_axis = -np.log(transmission[:, 104:488])
    views = around_the_axis.reshape(len(angles), 96, -1).mean(2)
    every = parallel_beams((96, 96), angles, 96)
    reference = scipy.sparse.linalg.lsqr(every, views.ravel(), damp=1, iter_lim=60)[0]
    op = Sparse(parallel_beams((96, 96), angles[:-1:9], 96), (96, 96))
    return (
        op,
        torch.tensor(views[:-1:9]).float().view(1, -1),
        torch.tensor(reference).view(1, 96, 96),
    )


def video(path: Path) -> tuple[Snapshot, Tensor, Tensor]:
    """The first snapshot, and its frames in [0, 1]."""
    file = scipy.io.loadmat(path)
    masks, frames, snapshots = (
        torch.from_numpy(file[name].astype(np.float32)).movedim(2, 0)
        for name in ("mask", "orig", "meas")
    )
    return Snapshot(masks), snapshots[0].reshape(1, -1) / 255, frames[None, : len(masks)] / 255


def simulated_bands(side: int) -> Tensor:
    """Matplotlib's portrait of Grace Hopper, with a smooth spectrum through each pixel's colour.

    It is smooth in the logarithm, so the bands are not just mixtures of three images.
    """
    path = matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    colours = square(read_image(str(path)), side).flip(0)
    distances = torch.linspace(-0.3, 2.3, BANDS)[:, None] - torch.arange(3)
    weights = torch.softmax(-2 * distances**2, 1)
    return torch.tensordot(weights, colours.clamp_min(0.01).log(), 1).exp()[None]


def spectral(scene: Path, mask: Path) -> tuple[Snapshot, Tensor]:
    """Scaled so that the brightest pixels are near one, as GAP-TV's weight assumes."""
    masks = torch.from_numpy(scipy.io.loadmat(mask)["mask"]).expand(BANDS, -1, -1)
    y = torch.from_numpy(scipy.io.loadmat(scene)["meas_real"]).reshape(1, -1)
    return Snapshot(masks, shift=2), y * (BANDS * masks.mean() / y.max())


def hand(pattern: Path, photograph: Path) -> tuple[Convolution, Tensor]:
    """Binned by four, less the dark level that a corner of the point-spread function shows."""
    kernel, frame = (
        torch.from_numpy(tifffile.imread(path).astype(np.float32))[None]
        for path in (pattern, photograph)
    )
    dark = kernel[:, 5:15, 5:15].mean()
    kernel, frame = (F.avg_pool2d(image - dark, 4)[0] for image in (kernel, frame))
    op = Convolution(kernel / kernel.sum(), frame.shape, "zero")
    return op, frame.view(1, -1) / frame.max()
