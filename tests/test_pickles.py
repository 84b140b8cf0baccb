import inspect
import pickle
import pickletools
import subprocess
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path

import numpy as np
import pytest
import torch
import zoo
from scipy.sparse.linalg import aslinearoperator

import torch_turboamp
from torch_turboamp import TurboAMP, _pickles, baselines, denoisers, operators

# What stored objects are made of, by the module that their pickles name.
RELEASED = {
    "baselines._bg_amp": "BGAMP _IndependentPrior",
    "baselines._bm3d": "BM3DVAMP _denoise",
    "baselines._cnn": "ConvolutionalDenoiser",
    "baselines._greedy": "CoSaMP ModelCS",
    "baselines._irwl1": "HMTIRWL1 _Tree",
    "baselines._ista_net": "ISTANetPlus _Phase",
    "baselines._learned_amp": "LearnedAMP",
    "baselines._mcmc": "MCMC",
    "baselines._spgl1": "SPGL1",
    "baselines._tv": "TV",
    "baselines._vb": "VB",
    "bench._records": "Case Record Scores",
    "bench._report": "Report",
    "denoisers._base": "Denoiser Estimate Noise Posterior",
    "denoisers._haar": "FusedHaar",
    "denoisers._invariant": "InvariantTree",
    "denoisers._learning": "TreeLearner TreeParameters",
    "denoisers._nonlocal": "NonLocal",
    "denoisers._paper": "WaveletTree",
    "denoisers._quadtree": "QuadTree TreeBeliefs",
    "denoisers._scalar": "BernoulliGaussian GaussianMixture ScalarPosterior",
    "interop._spyrit": "SpyritTurboAMP _Patterns",
    "io.acquisition": "OperatorSpec",
    "io.measurement": "Measurement",
    "layer": "TurboAMP",
    "operators._base": "Operator",
    "operators._block": "Block",
    "operators._dct": "RandomDCT",
    "operators._dense": "Dense Gaussian",
    "operators._functions": "FromFunctions _NumpyMap",
    "operators._hadamard": "Hadamard",
    "operators._sampling": "Fourier Mask",
    "result": "Result",
    "solvers._amp": "AMP",
    "solvers._loop": "Progress",
    "solvers._status": "Status",
    "solvers._vamp": "VAMP",
    "wavelet": "Pyramid WaveletTransform",
    # Release 33b66d8 named the packages.
    "baselines": "BGAMP ConvolutionalDenoiser _IndependentPrior _denoise _Tree _Phase _OPINEPhase "
    "_SODASPhase",
    "denoisers": "InvariantTree NonLocal WaveletTree TreeLearner QuadTree",
    "interop": "SpyritTurboAMP _Patterns",
    "operators": "Dense MultiCoil _NumpyMap _NumpyOperator",
    "solvers": "AMP VAMP Status Progress",
    # Later ones name the defining module.
    "baselines._gap_tv": "GAPTV",
    "baselines._opine_net": "OPINENetPlus _OPINEPhase",
    "baselines._sodas_net": "SODASNet _SODASPhase",
    "denoisers._trained": "Trained",
    "operators._batched": "Batched",
    "denoisers.invariant._prior": "InvariantTree",
    "denoisers.non_local._prior": "NonLocal",
    "denoisers.paper._learning": "TreeLearner TreeParameters",
    "denoisers.paper._prior": "WaveletTree",
    "denoisers.paper._quadtree": "QuadTree TreeBeliefs",
    "denoisers.paper._scalar": "BernoulliGaussian GaussianMixture ScalarPosterior",
    "operators._convolution": "Convolution",
    "operators._dynamic": "DynamicMultiCoil",
    "operators._from_functions": "FromFunctions",
    "operators._multicoil": "MultiCoil",
    "operators._non_cartesian": "NonCartesian",
    "operators._snapshot": "Snapshot",
    "operators._sparse": "Sparse",
    "operators._tomography": "Tomography",
    "operators.adapters._scipy": "_NumpyMap _NumpyOperator",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_unpickle(module):
    """If this fails after a move, add the old module to ``_pickles.MOVED``."""
    for name in RELEASED[module].split():
        assert callable(pickle.loads(f"ctorch_turboamp.{module}\n{name}\n.".encode()))


def test_only_missing_modules_are_stood_in_for():
    for module in _pickles.MOVED:
        parent = import_module(f"torch_turboamp.{module}").__package__
        assert PathFinder.find_spec(module, import_module(parent).__path__) is None
    with pytest.raises(ModuleNotFoundError):
        import_module("torch_turboamp.denoisers._absent")


def test_a_released_pickle_loads_with_no_earlier_import():
    stored = Path(__file__).parent / "layer" / "released_modules.pt"
    program = (
        "import pickle, sys, torch;"
        "sys.path.append('tests');"  # its FromFunctions holds functions of the zoo
        "pickle.loads(b'ctorch_turboamp.denoisers._paper\\nWaveletTree\\n.');"
        "layers = torch.load(sys.argv[1], weights_only=False)['layers'];"
        "print(type(layers['best'].denoiser).__name__)"
    )
    root = Path(torch_turboamp.__file__).parents[1]
    output = subprocess.check_output([sys.executable, "-c", program, stored], cwd=root, text=True)
    assert output.strip() == "NonLocal"


def test_new_pickles_use_only_pinned_names():
    """If this fails for a new class, add it to ``RELEASED``."""
    op = operators.Gaussian((16, 16), 100)
    things = [
        *(zoo.build(name) for name in zoo.BUILDERS),
        *(build((8, 8)) for build in zoo.INSTRUMENTS.values()),
        *(TurboAMP(op, preset) for preset in ("default", "best", "paper-gm")),
        *(getattr(baselines, name) for name in baselines.__all__),
        baselines.BGAMP(op),
        denoisers.BernoulliGaussian(),
        denoisers.Noise(torch.ones(1, 1, 1)),
        operators.as_operator(aslinearoperator(np.eye(16))),
        TurboAMP(op, iterations=1).solve(torch.ones(100)),
        torch_turboamp.Status.CONVERGED,
    ]
    stream = pickle.dumps(things, protocol=2)
    named = {text for code, text, _ in pickletools.genops(stream) if code.name == "GLOBAL"}
    ours = {text for text in named if text.startswith("torch_turboamp")}
    pinned = {f"torch_turboamp.{m} {name}" for m in RELEASED for name in RELEASED[m].split()}
    assert ours and ours <= pinned
    assert list(map(type, pickle.loads(stream))) == list(map(type, things))


@pytest.mark.parametrize("package", ["baselines", "denoisers", "interop", "operators", "solvers"])
def test_public_classes_show_their_source(package):
    module = getattr(torch_turboamp, package)
    for name in module.__all__:
        if isinstance(item := getattr(module, name), type):
            assert f"class {name}" in inspect.getsource(item)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_modules_and_state_dicts_of_33b66d8(photos):
    stored = torch.load(Path(__file__).parent / "fixtures/modules-33b66d8.pt", weights_only=False)
    for name, (op, x, y) in stored["operators"].items():
        fresh = zoo.INSTRUMENTS[name]((8, 8))
        fresh.load_state_dict(stored["state_dicts"][name])
        torch.testing.assert_close((op(x), fresh(x)), (y, y))
        torch.testing.assert_close(TurboAMP(op)(y), TurboAMP(fresh)(y))
    for name, layer in stored["layers"].items():
        op = operators.Gaussian((8, 8), 24, seed=1)
        if name == "factorised":
            fresh = TurboAMP(op, noise_variance=torch.full((24,), 1e-4))
        else:
            fresh = TurboAMP(op, name, learnable=True, bounds=(0, None), offset=False)
        fresh.load_state_dict(stored["state_dicts"][name])
        y = op(photos((8, 8)))
        torch.testing.assert_close(layer(y), fresh(y))
