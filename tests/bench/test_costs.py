import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torch_turboamp import TurboAMP, operators
from torch_turboamp.bench import compare
from torch_turboamp.bench._flops import count_flops

A, X = torch.ones(6, 8), torch.ones(8, 4)
Z, SPARSE = torch.complex(X, X), torch.eye(8)[:6].to_sparse()
IMAGE, KERNELS = torch.ones(1, 2, 8, 8), torch.ones(5, 2, 3, 3)
conv = nn.Conv2d(2, 2, 1)  # Shares a name with an attribute of Net, and is no part of it.


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, 3, padding=1).requires_grad_(False)
        self.again = self.conv

    def forward(self, y, op):
        return self.again(self.conv(op.adjoint(y)).relu())


@pytest.mark.parametrize(
    ("function", "total", "products"),
    [
        (lambda: A @ X, 2 * 6 * 8 * 4, 2 * 6 * 8 * 4),
        (lambda: A @ X[:, 0], 2 * 6 * 8, 2 * 6 * 8),
        (lambda: Z.T @ Z, 8 * 4 * 8 * 4, 8 * 4 * 8 * 4),
        (lambda: SPARSE @ X, 2 * 6 * 4, 2 * 6 * 4),
        (lambda: torch.conv2d(IMAGE, KERNELS), 2 * 18 * 5 * 36, 2 * 18 * 5 * 36),
        (torch.inference_mode()(lambda: torch.conv2d(IMAGE, KERNELS)), 6480, 6480),
        (lambda: torch.fft.fft2(Z), 5 * 32 * 5, 0),
        (lambda: torch.fft.irfft(torch.fft.rfft(A)), 2 * 6 * 2.5 * 8 * 3, 0),
        (lambda: (A * A + 1).exp_().sum(), 4 * 48, 0),
        (lambda: Z * Z + Z, 8 * 32, 0),
        (lambda: torch.where(A > 0, A, A).T.clone().flip(0)[[0, 2]].sort(), 0, 0),
    ],
)
def test_counts_worked_by_hand(function, total, products):
    assert count_flops(function) == (total, products, [])


@torch.no_grad()
def test_attention_is_counted():
    layer, tokens = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True), torch.ones(1, 9, 16)
    count = count_flops(lambda: layer.eval()(tokens))
    assert count.products == 2 * 9 * (4 * 16 * 16 + 2 * 16 * 32 + 2 * 9 * 16)
    assert not count.uncounted


@torch.no_grad()
def test_the_solvers_products_are_torchs_and_its_other_work_is_counted_too(photos):
    op = operators.RandomDCT((16, 16), 100)
    layer, y = TurboAMP(op, iterations=2), op(photos(16)[:1])
    layer(y)
    with FlopCounterMode(display=False) as theirs:
        layer(y)
    count = count_flops(lambda: layer(y))
    assert count.products == pytest.approx(theirs.get_total_flops(), rel=0.01)
    assert count.total > 1.05 * count.products and not count.uncounted


def test_work_with_no_rule_is_named(photos):
    def method(y, op):
        return torch.from_numpy(op.adjoint(y).numpy()) * torch.linalg.svdvals(A)[0]

    report = compare(photos(8)[:1], {"m": method}, flops=True)
    assert report.summary()[0]["uncounted"] == ["NumPy", "_linalg_svd"]
    assert r"$\geq$" in report.to_latex() and "without NumPy" in report.to_markdown()


def test_flops_are_for_one_image(photos):
    net, op = Net(), operators.Gaussian((8, 8), 20)
    (row,) = compare(photos(8), {"net": net}, [op], flops=True).summary()
    assert row["product_flops"] == 2 * 20 * 64 + 2 * (2 * 9 * 64)
    assert row["flops"] == row["product_flops"] + 64


def test_parameters_are_found_wherever_the_network_is_held(photos):
    net = Net()
    op = operators.Dense(nn.Parameter(torch.randn(20, 64)), (8, 8))
    methods = {
        "module": net,
        "closure": lambda y, op: net(y, op),
        "factory": lambda op: lambda y: net(y, op),
        "bound": net.forward,
        "denoiser": TurboAMP(denoiser=lambda x, sigma: net.conv(x), iterations=1),
        "unknown": lambda y, op: op.adjoint(y),
        "preset": "default,iterations=1",
    }
    rows = compare(photos(8)[:1], methods, [op]).summary()
    assert [row["parameters"] for row in rows] == [10, 10, 10, 10, 10, None, 0]
