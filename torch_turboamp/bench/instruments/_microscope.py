"""A widefield z-stack, beside Richardson-Lucy."""

from functools import partial

import numpy as np
import tifffile
import torch
from torch import Tensor

from torch_turboamp.bench._speed import Rows
from torch_turboamp.bench.instruments._cases import Cases, Contenders
from torch_turboamp.bench.instruments._rivals import richardson_lucy
from torch_turboamp.operators import Convolution

_DARK = 200
# The bead lies within this many voxels of the stack's brightest.
_REACH = 12


class Microscope(Cases):
    def bead(self) -> Rows:
        """A hollow bead, with bounds=(0, None) and no true image; drawn across and in depth"""
        stack, kernel = (
            torch.from_numpy(tifffile.imread(self._file(name)).astype(np.float32)).to(self.device)
            for name in ("bead.tif", "bead_psf.tif")
        )
        op = Convolution(kernel / kernel.sum(), stack.shape, "zero", depth="convolved")
        y = (stack - _DARK).clamp_min(0).view(1, -1)
        z, row, column = _centre(stack, torch.unravel_index(stack.argmax(), stack.shape))

        def scores(_: str, volume: Tensor) -> dict[str, float]:
            volume = volume.view(stack.shape)
            down, across = _around(volume[:, row, column], z), _around(volume[z, row], column)
            centre = volume[z, row, column].item()
            caps = [line.max().item() for line in (down[:_REACH], down[_REACH + 1 :])]
            return {
                "centre over the rim": centre / across.max().item(),
                "dimmer cap over the rim": min(caps) / across.max().item(),
                "depth over width, in voxels": _span(down) / _span(across),
            }

        contenders: Contenders = {
            f"Richardson-Lucy, {steps} steps": partial(richardson_lucy, op, y, steps)
            for steps in (100, 500)
        }
        return self._table(
            "bead",
            contenders | self._ours(op, y, bounds=(0, None)),
            scores,
            shown=lambda volume: torch.cat([volume[0, z], volume[0, :, row]]),
        )


def _centre(stack: Tensor, brightest: tuple[Tensor, ...]) -> list[int]:
    """Of the voxels near the ``brightest`` that have half its light."""
    places = (stack > stack.max() / 2).nonzero()
    places = places[((places - torch.stack(brightest)).abs() <= _REACH).all(1)]
    return places.float().mean(0).round().long().tolist()


def _around(line: Tensor, place: int) -> Tensor:
    return torch.nn.functional.pad(line, (_REACH, _REACH))[place : place + 2 * _REACH + 1]


def _span(line: Tensor) -> float:
    """Twice the root-mean-square distance of its light from the middle."""
    weights = line.clamp_min(0).square()
    distances = torch.arange(-_REACH, _REACH + 1, device=line.device)
    return 2 * ((weights * distances**2).sum() / weights.sum()).sqrt().item()
