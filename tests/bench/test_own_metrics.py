import csv
import io
import math
from functools import partial

import pytest
import torch

from torch_turboamp.bench import Metric, compare


def values(report, name):
    return [record.metrics[name] for record in report.records]


def never(y, op):
    pytest.fail("the run had started")


def test_a_metric_sees_clipped_magnitudes_unless_it_is_raw():
    truth = torch.full((1, 1, 8, 8), 0.5)
    metrics = {
        "clipped": lambda a, b: (a - b).mean(),
        "raw": Metric(lambda a, b: (a - b).abs().mean().item(), raw=True),
    }
    report = compare(truth, {"m": lambda y, op: truth + 2j}, metrics=metrics)
    assert (values(report, "clipped"), values(report, "raw")) == ([0.5], [2])


def test_a_torchmetrics_class_scores_each_image_and_keeps_its_own_totals(photos):
    metric = pytest.importorskip("torchmetrics.image").PeakSignalNoiseRatio(1.0)
    metric.update(torch.zeros(4), torch.full((4,), 0.1))
    report = compare(photos(16), ["min-norm"], metrics={"theirs": metric})
    assert values(report, "theirs") == pytest.approx([r.scores.psnr for r in report.records])
    assert metric.compute() == pytest.approx(20)
    assert r"theirs $\uparrow$" in report.to_latex()


def test_lpips_gets_grey_as_colour_and_must_expect_the_right_range(photos, monkeypatch):
    lpip = pytest.importorskip("torchmetrics.image.lpip")
    # A random backbone, since the trained one is a download.
    monkeypatch.setattr(lpip, "_NoTrainLpips", partial(lpip._NoTrainLpips, pnet_rand=True))
    metric = lpip.LearnedPerceptualImagePatchSimilarity("squeeze", normalize=True)
    x = photos(32)[:1]
    report = compare(x, {"m": lambda y, op: x.flip(-1)}, metrics={"LPIPS": metric})
    direct = metric(x.flip(-1).repeat(1, 3, 1, 1), x.repeat(1, 3, 1, 1)).item()
    assert direct > 0 and values(report, "LPIPS") == pytest.approx([direct])
    metric.normalize = False
    with pytest.raises(ValueError, match="normalize=True"):
        compare(x, {"m": never}, metrics={"LPIPS": metric})


def test_a_metric_that_fails_later_loses_nothing_else(photos):
    def fussy(estimate, truth):
        return 1 / estimate.max().item()

    methods = {"black": lambda y, op: 0 * op.adjoint(y), "white": lambda y, op: op.adjoint(y) + 9}
    report = compare(photos(8), methods, metrics={"fussy": fussy})
    assert values(report, "fussy") == pytest.approx([math.nan] * 3 + [1] * 3, nan_ok=True)
    (failure,) = report.failures
    assert failure.startswith("the metric fussy of black") and "ZeroDivisionError" in failure


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        (["lpips"], "module:callable"),
        (["torch:dist", "torch:dist"], "another name"),
        (["torch:dist,raw=yes"], "true or false"),
        (["torch.nn:L1Loss,colour=3"], "cannot make the metric"),
        ({"m": torch.sub}, "return one number"),
        ({"m": torch.nn.L1Loss}, "an instance"),
    ],
)
def test_bad_metrics_are_refused_before_any_work(photos, metrics, message):
    with pytest.raises(ValueError, match=message):
        compare(photos(8), {"m": never}, metrics=metrics)


def test_no_metric_can_overwrite_a_column(photos):
    report = compare(photos(8), ["min-norm"], metrics={"first": torch.dist})
    for name in {*report.summary()[0], *next(csv.reader(io.StringIO(report.to_csv())))} - {"first"}:
        with pytest.raises(ValueError, match="already have a column"):
            compare(photos(8), {"m": never}, metrics={"first": torch.dist, name: torch.dist})
