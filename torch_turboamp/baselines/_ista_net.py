"""ISTA-Net+ (Zhang and Ghanem, CVPR 2018), for its authors' checkpoints."""

from os import PathLike
from pathlib import Path
from typing import Any

import scipy.io
import torch
from torch import Tensor, nn

from torch_turboamp._heap import keep_freed_memory
from torch_turboamp.baselines import _unrolled
from torch_turboamp.baselines._base import Baseline
from torch_turboamp.baselines._unrolled import Checkpoint
from torch_turboamp.operators import Block
from torch_turboamp.operators._base import operator_device, operator_dtype
from torch_turboamp.operators._block import block_readings, join_blocks
from torch_turboamp.operators._maps import Function


class ISTANetPlus(Baseline):
    """The trained ISTA-Net+ network.

    Under a ``Block`` operator it runs on each block alone, and under any other on the whole image.
    It was trained on grey images in [0, 1], and its output is real.

    Args:
        op: the operator.
        checkpoint: the authors' state dict, or the path of its file.
        initialization: for blocks, the (pixels, m) matrix that gives the first estimate, or the
            path of a .mat file that holds it as ``Qinit``. The default is the pseudo-inverse.
    """

    initialization: Tensor | None
    _real_images_only = False

    def __init__(self, op: Any, checkpoint: Checkpoint, initialization: Any = None) -> None:
        super().__init__(op)
        with _unrolled.reading(checkpoint, "an ISTA-Net+", "fcs.0.conv_D") as (_, phases):
            self.phases = nn.ModuleList(map(_Phase, phases))
        self.register_buffer("initialization", self._read_initialization(initialization))
        self.phases.requires_grad_(False).to(operator_device(self.op))

    def prepare(self) -> None:
        _unrolled.prepare_inverse(self.op)

    def _recover(self, y: Tensor, leading: torch.Size) -> Tensor:
        keep_freed_memory(y)
        if isinstance(self.op, Block):
            return self._recover_blocks(self.op, y)
        return self._unroll(*_unrolled.image_problem(self.op, y))

    def _recover_blocks(self, op: Block, y: Tensor) -> Tensor:
        matrix, inverse = op.matrix.to(y.dtype), _unrolled.block_inverse(op).to(y.dtype)
        start = inverse if self.initialization is None else self.initialization.to(y.dtype)
        blocks = block_readings(op, y)
        rows = blocks.flatten(0, -2)
        x = self._unroll(
            (rows @ start.T).unflatten(-1, op.block_size),
            lambda x: ((x.flatten(1) @ matrix.T - rows) @ inverse.T).view_as(x),
        )
        return join_blocks(op, x.reshape(*blocks.shape[:-1], -1))

    def _unroll(self, x: Tensor, gradient: Function) -> Tensor:
        chunk = _unrolled.chunk_size(x, x[0].numel())
        for phase in self.phases:
            x = phase(x, gradient(x), chunk)
        return x

    def _read_initialization(self, source: Any) -> Tensor | None:
        if source is None:
            return None
        if not isinstance(self.op, Block):
            raise ValueError("initialization is for Block operators: leave it out for this one")
        if isinstance(source, str | PathLike):
            with Path(source).open("rb") as file:
                try:
                    source = scipy.io.loadmat(file)["Qinit"]
                except (KeyError, ValueError, IndexError, scipy.io.matlab.MatReadError) as error:
                    raise ValueError(
                        f"{source} is not a .mat file with a matrix named Qinit: "
                        "give the authors' Initialization_Matrix file"
                    ) from error
        matrix = torch.as_tensor(source).to(self.op.matrix.device, operator_dtype(self.op))
        if matrix.shape != self.op.matrix.T.shape:
            raise ValueError(
                f"initialization must have shape {tuple(self.op.matrix.T.shape)}; got "
                f"{tuple(matrix.shape)}. Use the one for the operator's sampling ratio."
            )
        return matrix


class _Phase(_unrolled.ImagePhase):
    """A gradient step, then a learned correction."""

    _names = ("conv_D", *_unrolled.SHRINKAGE, "conv_G")
