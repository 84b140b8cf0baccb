import pytest
import torch
from torch import nn

from torch_turboamp import operators
from torch_turboamp.bench import compare

OP = operators.RandomDCT((8, 8), 30)


def test_a_required_argument_gets_the_noise_level_and_an_optional_one_does_not(photos):
    seen = {}

    def note(name, level, y):
        seen[name] = level
        return OP.adjoint(y)

    class Network(nn.Module):
        def forward(self, y, op, sigma):
            return note("module", sigma.square(), y)

    methods = {
        "function": lambda y, op, *, noise_variance: note("function", noise_variance, y),
        "module": Network(),
        "factory": lambda op: lambda y, sigma: note("factory", sigma.square(), y),
        "blind": lambda y, op, sigma=None: note("blind", sigma, y),
    }
    x = photos(8).transpose(0, 1)
    report = compare(x, methods, [OP], snr_db=[20])
    assert seen.pop("blind") is None
    torch.testing.assert_close(list(seen.values()), [OP(x).square().mean(-1) / 100] * 3)
    assert [row["noise_given"] for row in report.summary()] == [True, True, True, False]
    assert r"module$^{\ddagger}$" in report.to_latex() and "module ‡" in report.to_markdown()


def test_noise_given_fills_an_optional_argument(photos, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "levels.py").write_text(
        "seen = []\n"
        "def run(y, op, sigma=-1.0):\n    seen.append(float(sigma))\n    return op.adjoint(y)\n"
        "def own(y, op, noise):\n    seen.append(noise)\n    return op.adjoint(y)\n"
        "def deaf(y, op):\n    return op.adjoint(y)\n"
    )
    import levels

    x = photos(8)[:1]
    methods = ["levels:run", "levels:run,noise=given", "levels:own,noise=given"]
    compare(x, methods, [OP], snr_db=[20])
    assert levels.seen == [-1, pytest.approx(OP(x).square().mean().sqrt().item() / 10), "given"]
    with pytest.raises(ValueError, match="named noise_variance or sigma"):
        compare(x, ["levels:deaf,noise=given"])
