import json
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from torch_turboamp import TurboAMP, baselines, operators
from torch_turboamp.bench import _methods, _source, compare

OP = operators.Gaussian((8, 8), 30)
# As releases 85a6133 and 33b66d8 wrote it.
RELEASED_LINE = (
    '{"version": 1, "key": "0123456789abcdef01234567", "scores": {"nmse_db": -1.5, "psnr": 7.2, '
    '"ssim": 0.2, "seconds": 0.001, "setup_seconds": 0.001, "memory_rise": 0.0, "memory_peak": '
    '8e8, "batch_size": 2, "shape": [1, 8, 8], "measurements": 16, "machine": "CPU", "status": '
    'null, "iterations": null, "mse_prediction_db": null}}'
)


@pytest.fixture
def run(photos, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_turboamp.bench._compare.save_report", lambda *_: None)

    def run(method, **options):
        report = compare(photos(8), {"m": method}, [OP], output=tmp_path, **options)
        assert not report.failures
        return report

    return run


@pytest.mark.parametrize(
    ("file", "matters"),
    [
        ("operators/_dct.py", True),
        ("kernels/cpu/tree.cpp", True),
        ("kernels/tree.h", True),
        ("wavelet.py", True),
        ("cli/bench.py", False),
        ("kernels/tree.so", False),
    ],
)
@pytest.mark.parametrize("method", ["min-norm", lambda y, op: op.adjoint(y)])
def test_a_change_to_the_source_is_solved_again(run, tmp_path, monkeypatch, method, file, matters):
    path = tmp_path / "package" / file
    path.parent.mkdir(parents=True)
    digest = partial(_source.package_digest.__wrapped__, tmp_path / "package")
    monkeypatch.setattr(_methods, "package_digest", digest)
    path.write_text("before")
    run(method)
    path.write_text("after")
    assert run(method).reused == (0 if matters else 3)


def test_the_source_that_is_watched_is_the_packages(pytestconfig):
    package = pytestconfig.rootpath / "torch_turboamp"
    assert _source.package_digest() == _source.package_digest(package)


def test_a_network_behind_a_function_counts_by_its_weights_and_settings(run):
    net = nn.Sequential(nn.Conv2d(1, 1, 1), nn.LeakyReLU())

    @torch.no_grad()
    def method(y, op):
        return net(op.adjoint(y))

    assert [run(method).reused, run(method).reused] == [0, 3]
    net[0].weight.data += 1
    assert run(method).reused == 0
    net[1].negative_slope = 0.5
    assert run(method).reused == 0


def test_a_layer_that_has_been_called_is_still_the_same(run):
    layer = TurboAMP(iterations=1)
    assert [run(layer).reused, run(layer).reused] == [0, 3]


def test_a_function_with_no_file_counts_by_its_code_and_values(run):
    def reused(code, gain=2, **keywords):
        notebook = {"gain": gain, "__name__": "notebook"}
        exec(f"def f(y, op, shift=0): return {code}", notebook)
        return run(partial(notebook["f"], **keywords)).reused

    code = "gain * op.adjoint(y) + shift"
    assert [reused(code), reused(code)] == [0, 3]
    assert reused(code.replace("+", "-")) == reused(code, 3) == reused(code, shift=1) == 0


def test_metrics_and_flops_are_added_to_a_finished_run(run, photos):
    calls = []

    def method(y, op):
        calls.append(len(y))
        return op.adjoint(y)

    first = run(method)
    scored = run(method, metrics={"l2": torch.dist})
    errors = (OP.adjoint(OP(photos(8))).clamp(0, 1) - photos(8)).flatten(1).norm(dim=1)
    assert [r.metrics["l2"] for r in scored.records] == pytest.approx(errors.tolist())
    assert calls == [3]
    run(method, flops=True)
    calls.clear()
    (row,) = run(method, flops=True).summary()
    assert (row["flops"], row["seconds"], calls) == (2 * 30 * 64, first.summary()[0]["seconds"], [])


def test_only_the_best_setting_is_stored_and_a_lost_one_is_solved_again(run, photos, tmp_path):
    run("cosamp,sparsity=2:5:9")
    lost, cut, _ = (tmp_path / "images").iterdir()
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:-9])
    report = run("cosamp,sparsity=2:5:9")
    assert report.reused == 7
    for record, x in zip(report.records, photos(8), strict=True):
        expected = baselines.CoSaMP(OP, record.tuned["sparsity"])(OP(x))
        np.testing.assert_allclose(np.load(tmp_path / record.file), expected, atol=1e-4)


def test_a_journal_of_an_earlier_release_opens_and_is_kept(run, tmp_path):
    (tmp_path / "journal.jsonl").write_text("\n" + RELEASED_LINE)
    assert [run("min-norm").reused, run("min-norm").reused] == [0, 3]
    lines = (tmp_path / "journal.jsonl").read_text().split("\n")
    assert lines[1] == RELEASED_LINE and json.loads(lines[-1])["version"] == 1
