"""The iterations that join an operator and a denoiser."""

from torch_turboamp.solvers._amp import AMP
from torch_turboamp.solvers._loop import Progress
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers._vamp import VAMP

__all__ = ["AMP", "VAMP", "Progress", "Status"]
