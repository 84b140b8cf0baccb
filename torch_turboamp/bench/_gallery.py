"""The reconstructions of a comparison, under names that a person can read."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_turboamp.bench._records import Case, Record, as_array, picture
from torch_turboamp.io.listing import Names

FIGURES = "zoom.pdf", "zoom.png"
_ORIGINAL = "original"
_LONGEST_NAME = 150  # Bytes, of the 255 that file systems allow.


class Gallery:
    """``NAME-images/CASE/METHOD/IMAGE.npy`` and ``.png``, with the true images in ``original``."""

    def __init__(
        self, output: Path, name: str, cases: list[Case], methods: list[str], images: list[str]
    ) -> None:
        self.output, self.name = output, name
        self._cases = _file_names([str(case) for case in cases])
        self._methods = _file_names(methods, reserved=(_ORIGINAL, *FIGURES))
        self._images = _file_names(images)
        self._originals: set[Path] = set()

    def folder(self, case: Case) -> Path:
        return self.output / f"{self.name}-images" / self._cases[str(case)]

    def add(self, record: Record, estimate: Tensor, truth: Tensor) -> str:
        """Returns the array's path below the output folder."""
        path, original = self._paths(record)
        _write(path, estimate, truth)
        if original not in self._originals:
            _write(original, truth, truth)
            self._originals.add(original)
        return path.relative_to(self.output).as_posix()

    def read(self, record: Record) -> tuple[Tensor, Tensor]:
        """The estimate and the true image."""
        estimate, truth = (torch.from_numpy(np.load(path)) for path in self._paths(record))
        return estimate, truth

    def _paths(self, record: Record) -> list[Path]:
        folder, file = self.folder(record.case), f"{self._images[record.image]}.npy"
        return [folder / method / file for method in (self._methods[record.method], _ORIGINAL)]


def _write(path: Path, image: Tensor, truth: Tensor) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, as_array(image))
    picture(image, truth).save(path.with_suffix(".png"), compress_level=1)


def _file_names(labels: Sequence[str], reserved: Sequence[str] = ()) -> dict[str, str]:
    """All distinct. A label that is already a good name has the first claim to it."""
    names = Names()
    for name in reserved:
        names.claim(name)
    ordered = sorted(dict.fromkeys(labels), key=lambda label: _file_name(label) != label)
    return {label: names.claim(_file_name(label)) for label in ordered}


def _file_name(label: str) -> str:
    """Safe in a shell, in LaTeX's includegraphics, and on Windows."""
    name = re.sub(r"[^\w.+=-]+", "_", label.replace("%", "pct").replace(" = ", "="))
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore").strip("._") or "unnamed"
    return re.sub(r"(?i)^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", r"\1_", name)
