"""Other recovery methods, with the layer's call shape: ``Method(op)(y)``."""

from torch_turboamp.baselines._bg_amp import BGAMP, _IndependentPrior
from torch_turboamp.baselines._bm3d import BM3DVAMP, _denoise
from torch_turboamp.baselines._cnn import ConvolutionalDenoiser
from torch_turboamp.baselines._gap_tv import GAPTV
from torch_turboamp.baselines._greedy import CoSaMP, ModelCS
from torch_turboamp.baselines._irwl1 import HMTIRWL1, _Tree
from torch_turboamp.baselines._ista_net import ISTANetPlus, _Phase
from torch_turboamp.baselines._learned_amp import LearnedAMP
from torch_turboamp.baselines._mcmc import MCMC
from torch_turboamp.baselines._opine_net import OPINENetPlus, _OPINEPhase
from torch_turboamp.baselines._sodas_net import SODASNet, _SODASPhase
from torch_turboamp.baselines._spgl1 import SPGL1
from torch_turboamp.baselines._tv import TV
from torch_turboamp.baselines._vb import VB

__all__ = [
    "BGAMP",
    "BM3DVAMP",
    "GAPTV",
    "HMTIRWL1",
    "MCMC",
    "SPGL1",
    "TV",
    "VB",
    "CoSaMP",
    "ISTANetPlus",
    "LearnedAMP",
    "ModelCS",
    "OPINENetPlus",
    "SODASNet",
]

# Stored pickles look for these here.
_PICKLED = (
    _IndependentPrior,
    _denoise,
    ConvolutionalDenoiser,
    _Tree,
    _Phase,
    _OPINEPhase,
    _SODASPhase,
)
