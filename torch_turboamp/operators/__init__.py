"""Linear measurement operators: images (..., H, W) to measurements (..., M)."""

from torch_turboamp.operators._base import Operator
from torch_turboamp.operators._batched import batched
from torch_turboamp.operators._block import Block
from torch_turboamp.operators._convolution import Convolution
from torch_turboamp.operators._dct import RandomDCT
from torch_turboamp.operators._dense import Dense, Gaussian
from torch_turboamp.operators._dynamic import DynamicMultiCoil
from torch_turboamp.operators._from_functions import FromFunctions
from torch_turboamp.operators._hadamard import Hadamard
from torch_turboamp.operators._maps import LinearMaps
from torch_turboamp.operators._multicoil import MultiCoil
from torch_turboamp.operators._non_cartesian import NonCartesian
from torch_turboamp.operators._sampling import Fourier, Mask
from torch_turboamp.operators._snapshot import Snapshot
from torch_turboamp.operators._sparse import Sparse
from torch_turboamp.operators._tomography import Tomography
from torch_turboamp.operators.adapters import as_operator
from torch_turboamp.operators.adapters._scipy import _NumpyMap, _NumpyOperator

__all__ = [
    "Block",
    "Convolution",
    "Dense",
    "DynamicMultiCoil",
    "Fourier",
    "FromFunctions",
    "Gaussian",
    "Hadamard",
    "LinearMaps",
    "Mask",
    "MultiCoil",
    "NonCartesian",
    "Operator",
    "RandomDCT",
    "Snapshot",
    "Sparse",
    "Tomography",
    "as_operator",
    "batched",
]

# Stored pickles look for these here.
_PICKLED = (_NumpyMap, _NumpyOperator)
