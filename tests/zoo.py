"""One small instance of every kind of operator, for tests that must hold for all."""

import torch
import torch.nn.functional as F

from torch_turboamp import operators


def _generator():
    return torch.Generator().manual_seed(1)


def _mask(shape, ratio):
    mask = torch.rand(shape, generator=_generator()) < ratio
    mask[:2, :2] = mask[-1:, :2] = mask[:2, -1:] = mask[-1, -1] = True
    return mask


def _pool(x):
    return F.avg_pool2d(x, 2)


def _unpool(y):
    return F.interpolate(y, scale_factor=2) / 4


def _count(shape, ratio):
    return max(1, round(shape[0] * shape[1] * ratio))


BUILDERS = {
    "gaussian": lambda s, r: operators.Gaussian(s, _count(s, r)),
    "binary": lambda s, r: operators.Dense(
        torch.rand(_count(s, r), s[0] * s[1], generator=_generator()) < 0.5, s
    ),
    "dct": lambda s, r: operators.RandomDCT(s, _count(s, r)),
    "hadamard": lambda s, r: operators.Hadamard(s, _count(s, r)),
    "zigzag": lambda s, r: operators.Hadamard(s, _count(s, r), "zigzag"),
    "block": lambda s, r: operators.Block(
        torch.randn(_count((12, 12), r), 144, generator=_generator()), s, 12
    ),
    "fourier": lambda s, r: operators.Fourier(_mask(s, r)),
    "fourier-real": lambda s, r: operators.Fourier(_mask(s, r), real=True),
    "mask": lambda s, r: operators.Mask(_mask(s, r)),
    "functions": lambda s, r: operators.FromFunctions(_pool, _unpool, s),
}


def build(name, shape=(32, 32), ratio=0.4):
    return BUILDERS[name](shape, ratio)


def _rand(*shape, dtype=torch.float32):
    return torch.rand(shape, dtype=dtype, generator=_generator())


def _lines(shape):
    return (torch.arange(shape[1]) % 3 == 0) | (torch.arange(shape[1]) == shape[1] // 2)


def _coils(*shape):
    return _rand(*shape, dtype=torch.complex64)


def _covariance(coils):
    factor = _coils(coils, coils + 1)
    return factor @ factor.mH


# These have an entry for each path through their code, so tests/operators runs them, and the
# slower tests of the layer do not.
INSTRUMENTS = {
    "coils-points": lambda s: operators.MultiCoil(_coils(2, *s), _mask(s, 0.3)),
    "coils-columns": lambda s: operators.MultiCoil(_coils(2, *s), _lines(s)),
    "coils-rows": lambda s: operators.MultiCoil(_coils(2, *s), _lines(s[::-1])[:, None]),
    "coils-sets": lambda s: operators.MultiCoil(
        _coils(2, 3, *s), _lines(s), sets=2, noise_covariance=_covariance(3)
    ),
    "frames-points": lambda s: operators.DynamicMultiCoil(_coils(2, *s), _rand(3, *s) < 0.3),
    "frames-rows": lambda s: operators.DynamicMultiCoil(
        _coils(2, 3, *s), _rand(2, s[0], 1) < 0.5, sets=2, noise_covariance=_covariance(3)
    ),
    "z-stack": lambda s: operators.Convolution(_rand(3, 2, 3), (4, *s)),
    "z-stack-valid": lambda s: operators.Convolution(_rand(2, 3, 3), (4, *s), "valid", stride=2),
    "depths": lambda s: operators.Convolution(_rand(2, 3, 4), s, stride=2, depth="summed"),
    "depths-zero": lambda s: operators.Convolution(_rand(2, *s) < 0.1, s, "zero", depth="summed"),
    "off-grid": lambda s: operators.NonCartesian(_rand(5, 9, 2) - 0.5, s),
    "off-grid-coils": lambda s: operators.NonCartesian(_rand(40, 2) - 0.5, s, _coils(2, *s)),
    "circular": lambda s: operators.Convolution(_rand(3, 4) - 0.3, s),
    "strided": lambda s: operators.Convolution(_rand(3, 4), s, stride=2),
    "zero": lambda s: operators.Convolution(_rand(*s), s, "zero", stride=2),
    "valid": lambda s: operators.Convolution(_rand(2, 3, 4), s, "valid", stride=3),
    "per-channel": lambda s: operators.Convolution(_rand(2, 3, 3), s, stride=2),
    "video": lambda s: operators.Snapshot(_rand(4, *s) < 0.5),
    "spectral": lambda s: operators.Snapshot(_rand(4, *s), shift=2),
    "leftward": lambda s: operators.Snapshot(_rand(2, *s), shift=-1),
    "sparse": lambda s: operators.Sparse((_rand(30, s[0] * s[1]) - 0.8).relu().to_sparse(), s),
    "parallel-beam": lambda s: operators.Tomography([0, 25, 90, 140], s, 15, axis=0.7),
    "fan-beam": lambda s: operators.Tomography([0, 70, 200], s, 19, 4 * max(s), 9, bin_size=1.5),
    "complex": lambda s: operators.Dense(_coils(30, s[0] * s[1]), s),
    "complex-real": lambda s: operators.Dense(_coils(15, s[0] * s[1]), s, real=True),
    "scanner": lambda s: operators.Fourier(_mask(s, 0.4), centered=True, origin="center"),
    "scanner-real": lambda s: operators.Fourier(_mask(s, 0.4), origin="center", real=True),
}


def _weights(*shape):
    return (_rand(*shape) - 0.4).relu()


INSTRUMENTS |= {
    "weighted-mask": lambda s: operators.Mask(_weights(*s), weighted=True),
    "weighted-fourier": lambda s: operators.Fourier(_weights(*s), weighted=True, origin="center"),
    "weighted-real": lambda s: operators.Fourier(_weights(*s), weighted=True, real=True),
    "weighted-coils": lambda s: operators.MultiCoil(_coils(2, *s), _weights(s[1]), weighted=True),
}
