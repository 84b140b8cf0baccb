"""Each linear step, and the conjugate gradients behind two of them, against dense algebra."""

import pytest
import torch
from scipy import integrate, stats

from torch_turboamp import operators
from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp.solvers.linear import ColdStart, Diagonal, Solved, Start, WarmStart
from torch_turboamp.solvers.noise import estimators

DOUBLE = torch.float64


def positive(size, least=1e-2):
    basis = torch.linalg.qr(torch.randn(size, size, dtype=DOUBLE)).Q
    return basis * torch.linspace(least, 1, size, dtype=DOUBLE) @ basis.T


def test_the_implicit_gradient_is_that_of_the_solution_and_stores_no_steps():
    root, b = positive(30).requires_grad_(), torch.randn(4, 30, dtype=DOUBLE, requires_grad=True)
    weights, saved = torch.randn(4, 30, dtype=DOUBLE), []
    scale = (root @ root.T).diagonal().detach()
    solver = ConjugateGradients(300, 1e-3, lambda r: r / scale)
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(0) or t, lambda t: t):
        ours = solver.solve(lambda u: u @ root @ root.T, b)
    exact = torch.linalg.solve(root @ root.T, b.T).T
    torch.testing.assert_close(ours, exact)
    gradients = (torch.autograd.grad((x * weights).sum(), (root, b)) for x in (ours, exact))
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-4)
    assert len(saved) <= 4


def test_memory_keeps_rounding_from_growing():
    spectrum = torch.cat([torch.linspace(0.01, 1, 497), torch.tensor([30.0, 100, 1000])])
    b = torch.randn(8, 500)
    exact = ConjugateGradients(14, 0, memory=14).approach(spectrum.double().mul, b.double())
    plain, steady = (ConjugateGradients(14, 0, memory=m).approach(spectrum.mul, b) for m in (0, 8))
    assert (steady - exact).norm() < 1e-4 * exact.norm() < 0.01 * (plain - exact).norm()


def problem(kind, set_up):
    """The step, its data, and the matrix as the solver has scaled it."""
    matrix = torch.randn(40, 64, dtype=DOUBLE)
    matrix = torch.linalg.qr(matrix.T).Q.T if kind == "diagonal" else matrix
    matrix = matrix * torch.logspace(0, -1, 40, dtype=DOUBLE)[:, None]
    op = operators.FromFunctions(lambda x: x.flatten(1) @ matrix.T, None, (8, 8))
    y, variances = torch.randn(2, 1, 40, dtype=DOUBLE), 0.5 + torch.rand(2, 1, 40, dtype=DOUBLE)
    system, route, data = set_up(op, y, variances)
    assert route.orthogonal == (kind == "diagonal")
    warm = WarmStart(system, preconditioner=route.preconditioner)
    step = {"diagonal": Diagonal(system), "cold": ColdStart(system), "warm": warm}[kind]
    return step, data, data.rows.weights[:, 0].mT * matrix


def lmmse(matrix, y, weights, ridge):
    weighted = matrix.mT * weights[:, 0]
    normal = weighted @ matrix + torch.diag_embed(ridge * torch.ones_like(matrix[:, 0]))
    return torch.linalg.solve(normal, weighted @ y[:, 0].mT)[..., 0]


def repeated(step, data, weights, ridge, offset):
    """A warm step goes on from its last, as under annealing."""
    zero = data.y.new_zeros(2, 1, 8, 8)
    solved, y = Solved(zero, data.y), data.y
    for _ in range(30):
        start = Start(solved, solved.correction, zero, offset)
        solved = step.solve(data, y, weights, ridge, start)
        if solved.drift is not None:
            y, offset = y - solved.drift[..., None] * data.flat.ones, offset + solved.drift
    return solved, offset


@pytest.mark.parametrize("kind", ["diagonal", "cold", "warm"])
def test_each_step_gives_the_weighted_lmmse_correction(kind, set_up):
    step, data, matrix = problem(kind, set_up)
    weights, ridge = torch.rand_like(data.y), data.y.new_full((2, 1, 1, 1), 0.3)
    weights[..., ::7] = 0
    solved, _ = repeated(step, data, weights, ridge, data.y.new_zeros(2, 1, 1))
    expected = lmmse(matrix, data.y, weights, 0.3)
    torch.testing.assert_close(solved.correction.flatten(1), expected, atol=1e-6, rtol=0)
    misfit = data.y.flatten(1) - (matrix @ expected[..., None])[..., 0]
    torch.testing.assert_close(solved.misfit.flatten(1), misfit, atol=1e-6, rtol=0)
    unweighted = lmmse(matrix, data.y, torch.ones_like(weights), 0.3)
    inverted = step.invert(data, data.y, ridge).flatten(1)
    torch.testing.assert_close(inverted, unweighted, atol=1e-6, rtol=0)


def test_a_warm_step_refits_an_offset_that_has_been_found(set_up):
    step, data, matrix = problem("warm", set_up)
    ridge, first = data.y.new_full((2, 1, 1, 1), 0.3), data.y.new_ones(2, 1, 1)
    solved, offset = repeated(step, data, None, ridge, first)
    wider, free = torch.cat([matrix, data.flat.ones[:, 0].mT], 2), torch.arange(65) == 64
    expected = lmmse(wider, data.y, torch.ones_like(data.y), 0.3 * (~free).double())
    ours = torch.cat([solved.correction.flatten(1), (offset - first)[:, 0]], 1)
    torch.testing.assert_close(ours, expected, atol=1e-6, rtol=0)


def test_the_mean_of_held_out_misfits_is_scaled_for_a_gaussian():
    def root(z):
        return (z**2 + estimators._CUSP * 2 / torch.pi) ** (estimators._POWER / 2) * stats.norm.pdf(
            z
        )

    assert pytest.approx(integrate.quad(root, -12, 12)[0], abs=1e-4) == estimators._GAUSSIAN_MEAN
