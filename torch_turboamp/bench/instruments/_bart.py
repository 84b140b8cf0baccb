"""The BART toolbox's command, on arrays in a folder."""

import os
import subprocess
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_turboamp.io.formats.cfl import TIME_AXIS, cfl_variables, header_for


class Bart:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def write(self, name: str, array: Tensor) -> None:
        """``array`` has BART's axes."""
        (self.folder / f"{name}.hdr").write_bytes(header_for(array.shape))
        values = array.cpu().numpy().astype(np.complex64)
        (self.folder / f"{name}.cfl").write_bytes(values.tobytes("F"))

    def write_kspace(self, name: str, kspace: Tensor) -> None:
        """(coils, H, W), or with frames first."""
        array = kspace.reshape(-1, *kspace.shape[-3:]).permute(2, 3, 1, 0)
        self.write(name, array.reshape(1, *array.shape[:3], *[1] * (TIME_AXIS - 4), -1))

    def run(self, command: str) -> Tensor:
        """What it writes under its last word, as (..., H, W)."""
        threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        words = ["bart", *command.split()]
        done = subprocess.run(words, cwd=self.folder, env=os.environ | threads, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"bart {words[1]} failed: {done.stderr.decode(errors='replace')}")
        array = cfl_variables(self.folder / f"{words[-1]}.cfl")[0].load().astype(np.complex64)
        planes = torch.from_numpy(np.ascontiguousarray(array.T)).mT
        return planes.reshape(-1, *planes.shape[-2:]).contiguous()


class CartesianBart(Bart):
    """On one scan (coils, H, W), with its own ESPIRiT maps."""

    def __init__(self, kspace: Tensor, folder: Path) -> None:
        super().__init__(folder)
        self.write_kspace("kspace", kspace)
        self.maps = self.ecalib()
        _, height, width = kspace.shape
        self.zero_frequency = kspace[:, height // 2, width // 2].to("cpu", torch.complex64)

    def ecalib(self) -> Tensor:
        """One set of maps (coils, H, W), which are zero outside the object."""
        return self.run("ecalib -m1 kspace maps")

    def pics(self, weight: float) -> Tensor:
        """100 iterations with an l1 penalty on wavelets; (1, H, W)."""
        image = self.run(f"pics -S -l1 -r{weight} -i100 kspace maps image")
        # At some sizes it returns the image with a constant phase, which the data show.
        return image * torch.vdot((self.maps * image).sum((1, 2)), self.zero_frequency).sgn()
