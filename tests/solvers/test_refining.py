import pytest
import torch

from torch_turboamp import Status, TurboAMP, operators
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.solvers.linear.diagonal import Diagonal
from torch_turboamp.solvers.schemes.grain import placed


@pytest.mark.parametrize("ratio", [0.03, 0.06])
def test_best_gains_at_a_very_low_ratio(ratio, photos):
    x, op = photos((96, 96)), operators.RandomDCT((96, 96), round(ratio * 96**2))
    best = TurboAMP(op, "best").solve(op(x))
    assert (best.status == Status.CONVERGED).all()
    assert psnr(best.image, x).mean() > psnr(TurboAMP(op)(op(x)), x).mean() + 0.2


def test_grain_keeps_its_readings_and_leaves_the_calm_parts(set_up):
    op, grain = operators.RandomDCT((32, 32), 300), torch.zeros(1, 1, 32, 32)
    grain[..., :12] = torch.randn(32, 12)
    even = op.pseudo_inverse(op(grain))
    seen = (grain + even) / 2
    system, _, data = set_up(op, op(grain))
    result = sum(placed(Diagonal(system), data, seen))
    torch.testing.assert_close(op(result), op(grain), atol=1e-3, rtol=0)
    assert result[..., 18:].norm() < 0.7 * even[..., 18:].norm()
    assert (result - grain).norm() < 0.9 * (even - grain).norm()


def test_only_grain_that_placing_moves_is_settled(set_up):
    grain = torch.randn(1, 1, 32, 32) * (torch.arange(32) < 12)
    moved = []
    for op in operators.RandomDCT((32, 32), 300), operators.Mask(torch.rand(32, 32) < 0.3):
        system, _, data = set_up(op, op(grain))
        measured, rest = placed(Diagonal(system), data, grain)
        moved.append((rest.norm() / measured.norm()).square().item())
    assert moved[0] > 0.2 and moved[1] < 1e-6
