import csv
import io
import json
import math
import pickle
import re
import shutil
import subprocess

import pytest
import torch
from scipy import stats

from torch_turboamp.bench import Metric, Report, compare

TRUTH = torch.full((4, 1, 8, 8), 0.5, dtype=torch.float64)
BASE, OURS = [20.0, 22.0, 24.0, 30.0], [21.0, 25.0, 23.5, 34.0]
AWKWARD = '[a], "b" & 5% #_{$x^\\~<|*'


def with_psnr(values):
    errors = 10 ** (-torch.tensor(values, dtype=torch.float64).view(-1, 1, 1, 1) / 20)
    return lambda y, op: TRUTH[: len(y)] + errors[: len(y)]


def pair(count=4, **options):
    return compare(TRUTH[:count], {"base": with_psnr(BASE), "ours": with_psnr(OURS)}, **options)


def body(table):
    return [line.removesuffix(r" \\").split(" & ") for line in table.splitlines() if " & " in line]


def test_intervals_and_tests_agree_with_scipy():
    base, ours = pair().summary()
    paired = stats.ttest_rel(OURS, BASE)
    for name, test in (("psnr", stats.ttest_1samp(OURS, 0)), ("psnr_difference", paired)):
        interval = ours[name] - ours[f"{name}_ci"], ours[name] + ours[f"{name}_ci"]
        assert interval == pytest.approx(tuple(test.confidence_interval()))
    assert ours["psnr_p"] == pytest.approx(paired.pvalue)
    # Only the smallest of four differences is negative: 2 of 16 sign patterns, on each side.
    assert ours["psnr_wilcoxon_p"] == pytest.approx(0.25)
    assert ours["nmse_db_difference"] == pytest.approx(-1.875)
    assert (base["against"], base["psnr_difference"], base["psnr_p"]) == ("base", 0, 1)
    assert re.search(r"\| \+1\.8[78] ± 3\.21, p = 0\.16 \|", pair().to_markdown())


def test_any_method_can_be_the_one_tested_against():
    base, ours = pair(against="ours").summary()
    assert (base["against"], ours["gain_db"], base["images_won"]) == ("ours", 0, 1)
    assert base["psnr_difference"] == pytest.approx(-1.875)
    with pytest.raises(ValueError, match=r"choose from \['base', 'ours'\]"):
        pair(against="theirs")


def test_if_that_method_fails_the_rows_say_which_stood_in():
    report = compare(TRUTH, {"ours": with_psnr(OURS), "bad": lambda y, op: y}, against="bad")
    assert [row["against"] for row in report.summary()] == ["ours"]
    assert "% Did not run: bad on dct" in report.to_latex()


def test_a_subset_is_paired_by_image():
    report = compare(torch.rand(4, 1, 8, 8), {"all": "min-norm", "some": "min-norm,every=2"})
    assert report.summary()[-1]["psnr_difference_ci"] == pytest.approx(0, abs=1e-4)


def test_one_image_has_no_interval_and_no_test():
    report = pair(1)
    row = json.loads(report.to_json())["summary"][1]
    assert (row["psnr"], row["psnr_ci"], row["psnr_p"]) == (pytest.approx(21), None, None)
    assert "nan" not in report.to_markdown() and r"\pm" not in report.to_latex()


def test_the_csv_has_every_image_in_full_precision():
    report = compare({AWKWARD: TRUTH[0], "=1+1": TRUTH[1]}, {"a,\nb": with_psnr([20.123456789, 9])})
    first, second = csv.DictReader(io.StringIO(report.to_csv()))
    assert (first["method"], first["image"], second["image"]) == ("a,\nb", AWKWARD, "'=1+1")
    assert float(first["psnr"]) == pytest.approx(20.123456789, abs=1e-10)
    assert (first["snr_db"], first["shape"], first["measurements"]) == ("inf", "1x8x8", "16")


def test_the_latex_table_is_the_one_worked_by_hand():
    metrics = {"worst_": Metric(lambda a, b: (a - b).abs().max(), higher_is_better=False)}
    methods = {"base": with_psnr(BASE), "a_b & 5%": with_psnr([21, 25, 24, 34])}
    methods["nan"] = with_psnr([math.nan] * 4)
    report = compare(TRUTH, methods, metrics=metrics)
    assert body(report.to_latex(["psnr", "p"])) == [
        ["Method", r"PSNR (dB) $\uparrow$", "$p$"],
        ["base", r"24.00 $\pm$ 6.87", ""],
        [r"a\_b \& 5\%", r"\textbf{26.00} $\pm$ 8.91", "0.116"],
        ["nan", "--", "--"],
    ]
    assert [row[1:] for row in body(report.to_latex(["nmse_db", "worst_"], intervals=False))] == [
        [r"NMSE (dB) $\downarrow$", r"worst\_ $\downarrow$"],
        ["$-$17.98", "0.0685"],
        [r"\textbf{$-$19.98}", r"\textbf{0.0571}"],
        ["--", "--"],
    ]
    with pytest.raises(ValueError, match="choose from"):
        report.to_latex(["lpips"])


def test_the_wide_table_leaves_a_gap_where_a_method_failed():
    def fussy(y, op):
        return with_psnr([31] * 4)(y, op) if y.shape[-1] == 32 else None

    report = compare(TRUTH, {"base": with_psnr(BASE), "fussy": fussy}, ratios=[0.25, 0.5])
    assert body(report.to_latex(["psnr"], intervals=False, wide=True)) == [
        ["", r"\multicolumn{2}{c}{dct, noiseless, 4 images}"],
        ["", r"\multicolumn{1}{c}{25\%}", r"\multicolumn{1}{c}{50\%}"],
        ["Method", r"PSNR (dB) $\uparrow$", r"PSNR (dB) $\uparrow$"],
        ["base", "24.00", "24.00"],
        ["fussy", "--", r"\textbf{31.00}"],
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_accepts_awkward_names(tmp_path):
    methods = {"base": with_psnr(BASE), AWKWARD: with_psnr(OURS), "*\n}": lambda y, op: y}
    report = compare(TRUTH, methods, snr_db=[None, 20], metrics={AWKWARD: torch.dist})
    tables = report.to_latex() + report.to_latex(wide=True) + Report(0).to_latex(wide=True)
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + tables + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_a_report_that_was_pickled_with_fewer_fields_gives_every_table():
    report = pair()
    later = "against higher_is_better metrics file noise_given parameters flops product_flops"
    for part in (report, *report.records, *(record.scores for record in report.records)):
        for name in (*later.split(), "uncounted"):
            vars(part).pop(name, None)
    old = pickle.loads(pickle.dumps(report))
    assert "24.00 ± 6.87" in old.to_markdown() and r"24.00 $\pm$ 6.87" in old.to_latex()
    assert len(old.to_csv().splitlines()) == len(json.loads(old.to_json())["records"]) + 1 == 9


def test_images_far_below_white_are_warned_of():
    with pytest.warns(UserWarning, match="Divide the images by their peak"):
        compare(TRUTH / 1000, ["min-norm"])
