"""One-off tests of whether an operator is what message passing assumes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import signs
from torch_turboamp.operators._cg import conjugate_gradients
from torch_turboamp.solvers.linear.preconditioner import nearest_convolution, roughness
from torch_turboamp.solvers.noise.estimators import spread
from torch_turboamp.solvers.problem.system import System, inner, noise_images

# Test patterns: more give a surer verdict, and each costs a solve where there is no closed form.
_ATOMS, _COSTLY_ATOMS = 24, 9
# Their places step by these shares of the height and the width, which never fall into line.
_STRIDES = 0.7549, 0.5698
# Rows weaker than this share of the mean do not count as measurements.
_RIDGE = 1e-2
_CG_STEPS, _CG_TOLERANCE = 16, 0.03
# Beyond sampling error, patterns may be kept this unevenly. What they leak must have about the
# kurtosis of a Gaussian, 3, unless it is less than this share of them.
_UNEVENNESS, _KURTOSIS, _LEAST_LEAK = 0.25, 5.0, 1e-3
# The most that low and high frequencies may differ in gain.
_WORST_TILT = 2.0
# A matrix is wide below this ratio. For AMP, its spectrum may be this much wider than an i.i.d.
# one, and a flat image may have this much more response than another pattern.
_WIDE, _WIDEST_SPECTRUM, _LARGEST_MEAN = 0.9, 1.2, 4.0
# Below this spread of the singular values, the corner of an image's spectrum tells the noise
# better than they do; if its sides are this long.
_EVEN, _LEAST_SIDE = 0.03, 8
# The test of an i.i.d. spectrum: a higher degree sees a stray eigenvalue nearer to the rest, and
# costs a pair of products. The slack is in standard errors.
_DEGREE, _SPECTRUM_SLACK = 8, 8.0
# Above this ratio, going without a factorisation takes too many iterations.
_WIDE_FOR_IID = 0.65


def has_white_aliasing(system: System) -> bool:
    """Whether all patterns are measured about equally, and alias into white noise."""

    def test() -> bool:
        if system.gram is None:
            return _passes_without_closed_form(system)
        atoms, gram = _atoms(system, _ATOMS), system.gram / system.row_energy
        dual = system.measure(atoms) / (gram + _RIDGE) / system.row_energy
        share = inner(gram / (gram + _RIDGE), system.share) / system.pixels
        return _spreads(system, atoms, system.project_back(dual), share[:, :, :1])

    declared = system.operator.white_aliasing
    return _once(system, "white aliasing", test) if declared is None else declared


def hides_noise(system: System) -> bool:
    """Whether the singular values are too alike to tell noise by, and the image can tell it."""
    if min(system.shape) < _LEAST_SIDE:
        return False
    return system.even_rows or _once(
        system, "even rows", lambda: bool(spread(system) < _EVEN), untested=False
    )


def suits_amp(system: System) -> bool:
    """Whether the operator acts like a wide matrix of zero-mean i.i.d. entries."""

    def test() -> bool:
        ratio = system.rows / float(system.pixels)
        atoms = _atoms(system, _ATOMS)
        white = signs((4, *atoms.shape[1:]), atoms, stream=3)
        passed = system.project_back(system.measure(torch.cat([atoms, white]))) / system.row_energy
        # An i.i.d. matrix has 1 + ratio here, and one with orthonormal rows has 1.
        width = passed[len(atoms) :].square().mean() / ratio
        mean = system.flat_response.square().mean() / system.row_energy
        slack = _WIDEST_SPECTRUM * (1 + 4 / math.sqrt(system.rows))
        plain = ratio < _WIDE and width < slack * (1 + ratio) and mean < _LARGEST_MEAN
        return bool(plain) and _spreads(system, atoms, passed[: len(atoms)], ratio)

    return _once(system, "suits AMP", test)


def acts_as_iid(system: System) -> bool:
    """Whether, its mean aside, the operator has the aliasing and spectrum of an i.i.d. matrix.

    With S = A A^T, these polynomials are orthonormal under that spectrum (Marchenko and Pastur's):

    q[1] = (S - 1) q[0] / sqrt(ratio),  q[k + 1] = (S - 1 - ratio) q[k] / sqrt(ratio) - q[k - 1]

    They grow exponentially outside it, so even one stray eigenvalue shows in their norms.
    """
    ratio = system.ratio

    def centred(z: Tensor) -> Tensor:
        flat = system.flat_response
        return z - flat * inner(flat, z) / inner(flat, flat)

    def back(z: Tensor) -> Tensor:
        return system.project_back(centred(z) / system.row_energy)

    def test() -> bool:
        first = last = centred(system.probe)
        before, slack = -math.sqrt(ratio) * first, _SPECTRUM_SLACK / math.sqrt(system.rows)
        for _ in range(_DEGREE):
            echo = centred(system.measure(back(last)))
            before, last = last, (echo - (1 + ratio) * last) / math.sqrt(ratio) - before
            if not abs(last.square().mean().sqrt() - 1) + abs((first * last).mean()) < slack:
                return False
        atoms = _atoms(system, _ATOMS)
        return _spreads(system, atoms, back(system.measure(atoms)), ratio)

    return ratio < _WIDE_FOR_IID and _once(system, "i.i.d.", test, untested=False)


def _passes_without_closed_form(system: System) -> bool:
    """The same test by conjugate gradients, which must also converge as fast as a solve needs."""
    if system.share.sum() > _WIDE * system.pixels.sum():
        return False
    # Most operators fail at a glance: they favour some frequencies.
    sizes = nearest_convolution(system)[0][0, 0]
    ranked = sizes.flatten()[roughness(system.shape, sizes).flatten().argsort(stable=True)]
    low, high = (
        part.median() for part in (ranked[: len(ranked) // 4 + 1], ranked[len(ranked) // 2 :])
    )
    if not 1 / _WORST_TILT < low / high < _WORST_TILT:
        return False
    atoms = _atoms(system, _COSTLY_ATOMS)
    white = noise_images(1, system.planes, system.shape, atoms)
    rhs = system.measure(torch.cat([atoms, white / white.norm()]))

    def apply(u: Tensor) -> Tensor:
        echo = system.measure(system.project_back(u.view_as(rhs))).flatten(1)
        return echo + _RIDGE * system.row_energy * u

    dual = conjugate_gradients(apply, rhs.flatten(1), steps=_CG_STEPS, tolerance=_CG_TOLERANCE)
    left = (apply(dual) - rhs.flatten(1)).norm(dim=1) / rhs.flatten(1).norm(dim=1)
    passed = system.project_back(dual.view_as(rhs))
    share = (passed[-1] * white).sum() / white.norm()
    return bool(left[-1] < 2 * _CG_TOLERANCE) and _spreads(system, atoms, passed[:-1], share)


def _once(system: System, name: str, test: Callable[[], bool], *, untested: bool = True) -> bool:
    if can_read(system.probe):
        return system.operator.cached(name, test)
    # While tracing, use an earlier verdict; without one, trust a matrix and not a function.
    earlier = system.operator.last_cached(name)
    return untested and hasattr(system.operator, "matrix") if earlier is None else earlier


def _first_region(system: System) -> tuple[int, int]:
    return min(system.region[0], system.shape[0]), min(system.region[1], system.shape[1])


def _atoms(system: System, count: int) -> Tensor:
    """Unit Haar-like patterns of every scale and orientation, strewn over the first region."""
    height, width = _first_region(system)
    scales = max(1, min(height, width).bit_length() - 2)
    atoms = system.probe.new_zeros(count, system.planes, *system.shape)
    for number, atom in enumerate(atoms):
        half = 2 ** (number // 3 % scales)
        top = int(number * _STRIDES[0] % 1 * max(1, height - 2 * half + 1))
        left = int(number * _STRIDES[1] % 1 * max(1, width - 2 * half + 1))
        patch = atom[number % system.planes, top : top + 2 * half, left : left + 2 * half]
        patch.fill_(1 / math.sqrt(patch.numel()))
        if number % 3 != 0:
            patch[half:].neg_()
        if number % 3 != 1:
            patch[:, half:].neg_()
    return atoms


def _spreads(system: System, atoms: Tensor, passed: Tensor, share: Tensor | float) -> bool:
    """Whether each atom keeps its ``share``, and leaks the rest evenly over its region."""
    kept = (atoms * passed).sum((1, 2, 3), keepdim=True)
    uneven = (kept / share - 1).square().mean().sqrt()
    height, width = _first_region(system)
    leak = (passed - kept * atoms)[..., :height, :width].flatten(1).square()
    kurtosis = leak.square().mean(1) / (leak.mean(1) + _LEAST_LEAK / leak.shape[1]).square()
    return bool(
        uneven < _UNEVENNESS + 2 * math.sqrt(2 / system.rows) and kurtosis.median() < _KURTOSIS
    )
