"""NIfTI-1 files through nibabel, with axes (columns, rows, slices, frames)."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Geometry(NamedTuple):
    """Of an image, and of the file's images together."""

    spacing: tuple[float, float, float] | None = None  # of slices, rows and columns, in mm
    has_depth: bool = False  # its planes are slices, and not frames, bands or colours
    images: int = 1
    volumes: int = 1  # among which the images are divided, one volume after the other


def encode_planes(image: np.ndarray, geometry: Geometry) -> bytes:
    """Of a real image (planes, H, W)."""
    return _encode(np.expand_dims(image.T, 3 if geometry.has_depth else 2), geometry)


def join_images(paths: Sequence[Path], geometry: Geometry) -> bytes:
    """One file from those of all the images. Volumes follow each other as frames do."""
    import nibabel

    parts = [np.asarray(nibabel.Nifti1Image.from_bytes(p.read_bytes()).dataobj) for p in paths]
    parts = [part.reshape(*part.shape[:3], -1) for part in parts]
    slices = 1 if geometry.has_depth else len(parts) // geometry.volumes
    volumes = [np.concatenate(parts[at : at + slices], 2) for at in range(0, len(parts), slices)]
    return _encode(np.concatenate(volumes, 3), geometry)


def _encode(voxels: np.ndarray, geometry: Geometry) -> bytes:
    """It claims no orientation, since a wrong left and right is worse than none."""
    import nibabel

    voxels = voxels[..., 0] if voxels.shape[3] == 1 else voxels
    file = nibabel.Nifti1Image(voxels.astype(np.float32), None)
    if geometry.spacing:
        file.header.set_zooms((*geometry.spacing[::-1], 1)[: voxels.ndim])
        file.header.set_xyzt_units("mm")
    return file.to_bytes()
