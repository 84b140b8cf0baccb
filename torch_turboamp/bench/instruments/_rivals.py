"""The tools that these fields use, where they are not baselines of this package."""

import math
import os
import subprocess
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_turboamp.baselines._dictionary import operator_squared_norm
from torch_turboamp.operators import Operator


class Bart:
    """The BART toolbox's command on one scan (coils, H, W), with its own ESPIRiT maps."""

    def __init__(self, kspace: Tensor, folder: Path) -> None:
        self.folder, self.shape = folder, kspace.shape[1:]
        coils, height, width = kspace.shape
        (folder / "kspace.hdr").write_text(f"# Dimensions\n1 {height} {width} {coils}\n")
        kspace.mT.to("cpu", torch.complex64).numpy().tofile(folder / "kspace.cfl")
        self.maps = self.ecalib()
        self.zero_frequency = kspace[:, height // 2, width // 2].to("cpu", torch.complex64)

    def ecalib(self) -> Tensor:
        """One set of maps (coils, H, W), which are zero outside the object."""
        return self._run("ecalib", "-m1", "kspace", "maps")

    def pics(self, weight: float) -> Tensor:
        """100 iterations with an l1 penalty on wavelets; (1, H, W)."""
        image = self._run("pics", "-S", "-l1", f"-r{weight}", "-i100", "kspace", "maps", "image")
        # At some sizes it returns the image with a constant phase, which the data show.
        return image * torch.vdot((self.maps * image).sum((1, 2)), self.zero_frequency).sgn()

    def _run(self, *words: str) -> Tensor:
        threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        done = subprocess.run(
            ["bart", *words], cwd=self.folder, env=os.environ | threads, capture_output=True
        )
        if done.returncode:
            raise RuntimeError(f"bart {words[0]} failed: {done.stderr.decode(errors='replace')}")
        values = np.fromfile(self.folder / f"{words[-1]}.cfl", np.complex64)
        return torch.from_numpy(values).view(-1, *self.shape[::-1]).mT


def non_negative_fista(op: Operator, y: Tensor, steps: int) -> Tensor:
    """Accelerated projected gradient on the squared residual (Beck and Teboulle, 2009)."""
    maps, size = op.linear_maps(y.dtype), 1 / operator_squared_norm(op, y.dtype)
    image = ahead = y.new_zeros(*y.shape[:-1], *op.image_shape)
    t = 1.0
    for _ in range(steps):
        before, previous_t = image, t
        image = torch.addcmul(ahead, maps.adjoint(y - maps.forward(ahead)), size).clamp_min_(0)
        t = (1 + math.sqrt(1 + 4 * previous_t**2)) / 2
        ahead = image.lerp(before, (1 - previous_t) / t)
    return image
