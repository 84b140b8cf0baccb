"""One-off tests of whether an operator is what message passing assumes."""

import math

import torch
from torch import Tensor

from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp._tensors import signs
from torch_turboamp.solvers._statistics import LEAST_SHARE, WEAK_ROW, inner, total
from torch_turboamp.solvers.problem.preconditioner import periodic
from torch_turboamp.solvers.problem.route import Route
from torch_turboamp.solvers.problem.system import System

# Test patterns: more give a surer answer. The second number is for those that cost a solve each.
_PATTERNS, _COSTLY_PATTERNS = 24, 9
# Their places step by this share of the height, and its square of the width: they never line up.
_STRIDE = 0.7549
# Such a solve must get this far in this many steps, or message passing would be slow.
_CG_STEPS, _CG_TOLERANCE = 16, 0.03
# Beyond sampling error, patterns may be kept this unevenly. What they leak must have about the
# kurtosis of a Gaussian, 3.
_UNEVENNESS, _KURTOSIS = 0.25, 5.0
# The most that the mean, or low frequencies against high ones, may differ in amplitude.
_WORST_GAIN = 2.0
# A matrix is wide below this ratio. For AMP, its spectrum may be this much wider than i.i.d.
_WIDE, _WIDEST_SPECTRUM = 0.9, 1.2
# The test of an i.i.d. spectrum: a higher degree sees a stray eigenvalue nearer to the rest, and
# costs a pair of products. The slack is in standard errors.
_DEGREE, _SPECTRUM_SLACK = 8, 8.0
# Above this ratio, going without a factorisation takes too many iterations.
_WIDE_FOR_IID = 0.65
# The spread of the singular values is probed with about this many rows in all.
_PROBED_ROWS = 4000


def white_in_closed_form(system: System, route: Route) -> bool:
    """Whether all patterns are measured about equally, and alias into white noise."""
    atoms, gram = _atoms(system, _PATTERNS), route.gram / route.row_energy
    dual = system.measure(atoms) / (gram + WEAK_ROW) / route.row_energy
    share = inner(gram / (gram + WEAK_ROW), route.freedom) / system.pixels
    return _spreads(system, atoms, system.project_back(dual), share[:, :, :1])


def white_by_iteration(system: System, route: Route) -> bool:
    """The same test by conjugate gradients, which must also converge as fast as a solve needs."""
    if route.freedom.sum() > _WIDE * system.unknowns:
        return False
    # Most operators fail at a glance: they favour some frequencies.
    nearest = periodic(system, route.row_energy)
    ranked = nearest.spectrum.flatten()[nearest.roughness.flatten().argsort(stable=True)]
    tilt = ranked[: len(ranked) // 4 + 1].median() / ranked[len(ranked) // 2 :].median()
    if not 1 / _WORST_GAIN < tilt < _WORST_GAIN:
        return False
    atoms, white = _atoms(system, _COSTLY_PATTERNS), system.noise_images(1)
    b = system.measure(torch.cat([atoms, white / white.norm()]))

    def apply(u: Tensor) -> Tensor:
        return system.measure(system.project_back(u)) + WEAK_ROW * route.row_energy * u

    dual = ConjugateGradients(_CG_STEPS, _CG_TOLERANCE, rank=3).approach(apply, b)
    left, passed = (apply(dual[-1:]) - b[-1:]).norm() / b[-1].norm(), system.project_back(dual)
    share = (passed[-1] * white).sum() / white.norm()
    return bool(left < 2 * _CG_TOLERANCE) and _spreads(system, atoms, passed[:-1], share)


def spread_of_gram(system: System, route: Route) -> Tensor:
    """1 - mean(s)^2 / mean(s^2) over the eigenvalues s of A A^T: zero for orthonormal rows."""
    # The strongest row may hold only the mean, as with 0/1 patterns, which shows nothing.
    gram = route.gram / route.row_energy
    second_largest = gram.flatten(1).topk(min(2, gram[0].numel())).values[:, -1]
    gram = gram.minimum(second_largest.where(second_largest > 0, 1).view(-1, 1, 1, 1))
    first, second = total(route.freedom * gram), total(route.freedom * gram.square())
    return 1 - first.square() / (second * total(route.freedom))


def spread_by_probes(system: System, route: Route) -> Tensor:
    count = min(_PATTERNS, -(-_PROBED_ROWS // max(1, min(system.counts))))
    # An image with more rows needs fewer of the probes.
    numbers = torch.arange(count, device=route.probe.device).view(-1, 1, 1)
    used = numbers * (route.filled * system.rows * system.regions).round() < _PROBED_ROWS
    probes = system.noise_rows(count, system.observed, 2) * route.freedom.sqrt() * used
    echo = system.measure(system.project_back(probes)) / route.row_energy
    first, second = (total(echo * x) / total(used) for x in (probes, echo))
    return 1 - first.square() / (second * total(route.freedom))


def suits_amp(system: System, route: Route) -> bool:
    """Whether the operator acts like a wide matrix of zero-mean i.i.d. entries."""
    ratio, atoms = system.ratio, _atoms(system, _PATTERNS)
    white = signs((4, *atoms.shape[1:]), atoms, stream=3)
    passed = system.project_back(system.measure(torch.cat([atoms, white]))) / route.row_energy
    # An i.i.d. matrix has 1 + ratio here, and one with orthonormal rows has 1.
    width = passed[len(atoms) :].square().mean() / ratio
    mean = route.flat_response.square().mean() / route.row_energy
    slack = _WIDEST_SPECTRUM * (1 + 4 / math.sqrt(system.rows))
    plain = ratio < _WIDE and width < slack * (1 + ratio) and mean < _WORST_GAIN**2
    return bool(plain) and _spreads(system, atoms, passed[: len(atoms)], ratio)


def acts_as_iid(system: System, route: Route) -> bool:
    """Whether, its mean aside, the operator has the aliasing and spectrum of an i.i.d. matrix.

    With S = A A^T, these polynomials are orthonormal under that spectrum (Marchenko and Pastur's):

    q[1] = (S - 1) q[0] / sqrt(ratio),  q[k + 1] = (S - 1 - ratio) q[k] / sqrt(ratio) - q[k - 1]

    They grow exponentially outside it, so even one stray eigenvalue shows in their norms.
    """
    ratio, flat = system.ratio, route.flat_response
    if ratio >= _WIDE_FOR_IID:
        return False

    def without_mean(z: Tensor) -> Tensor:
        return z - flat * inner(flat, z) / inner(flat, flat)

    def back(z: Tensor) -> Tensor:
        return system.project_back(without_mean(z) / route.row_energy)

    first = last = without_mean(route.probe)
    before, slack = -math.sqrt(ratio) * first, _SPECTRUM_SLACK / math.sqrt(system.rows)
    for _ in range(_DEGREE):
        echo = without_mean(system.measure(back(last)))
        before, last = last, (echo - (1 + ratio) * last) / math.sqrt(ratio) - before
        if not abs(last.square().mean().sqrt() - 1) + abs((first * last).mean()) < slack:
            return False
    atoms = _atoms(system, _PATTERNS)
    return _spreads(system, atoms, back(system.measure(atoms)), ratio)


def _atoms(system: System, count: int) -> Tensor:
    """Unit Haar-like patterns of every scale and orientation, strewn over the first region."""
    height, width = map(min, system.region, system.shape)
    scales = max(1, min(height, width).bit_length() - 2)
    atoms = system.pixels.new_zeros(count, system.planes, *system.shape)
    for number, atom in enumerate(atoms):
        half = 2 ** (number // 3 % scales)
        top = int(number * _STRIDE % 1 * max(1, height - 2 * half + 1))
        left = int(number * _STRIDE**2 % 1 * max(1, width - 2 * half + 1))
        patch = atom[number % system.planes, top : top + 2 * half, left : left + 2 * half]
        patch.fill_(1 / math.sqrt(patch.numel()))
        if number % 3 != 0:
            patch[half:].neg_()
        if number % 3 != 1:
            patch[:, half:].neg_()
    return atoms


def _spreads(system: System, atoms: Tensor, passed: Tensor, share: Tensor | float) -> bool:
    """Whether each atom keeps its ``share``, and leaks the rest evenly over its region."""
    kept = total(atoms * passed)
    uneven = (kept / share - 1).square().mean().sqrt()
    leak = (passed - kept * atoms)[..., : system.region[0], : system.region[1]].flatten(1).square()
    kurtosis = leak.square().mean(1) / (leak.mean(1) + LEAST_SHARE / leak.shape[1]).square()
    even = uneven < _UNEVENNESS + 2 * math.sqrt(2 / system.rows)
    return bool(even and kurtosis.median() < _KURTOSIS)
