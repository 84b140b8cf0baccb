import csv
import json
import math
import subprocess
import sys

import numpy as np
import pytest
from torchvision.utils import save_image

from torch_turboamp import bench
from torch_turboamp.cli import main


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def write_photos(folder, images):
    folder.mkdir()
    for name, image in zip(("1_1_s", "1_2_s", "2_1_s"), images, strict=True):
        save_image(image, folder / f"{name}.png")


def run(line):
    return main(["bench", *line.split()])


def results(tmp_path, name):
    return json.loads((tmp_path / "turboamp-bench" / f"{name}.json").read_text())


def test_a_comparison_writes_its_tables_and_plots_and_resumes(tmp_path, photos, capsys):
    write_photos(tmp_path / "in", photos(32))
    (tmp_path / "my_method.py").write_text("def run(y, op, gain):\n    return gain * op.adjoint(y)")
    line = ". --grey --methods min-norm my_method:run,gain=1 default --ratios 0.3 0.6"
    assert run(line) == 0
    rows = results(tmp_path, "report")["summary"]
    assert [row["size"] for row in rows] == ["30%"] * 3 + ["60%"] * 3
    assert rows[1]["psnr"] == pytest.approx(rows[0]["psnr"], abs=1e-3)
    assert rows[5]["psnr"] > rows[2]["psnr"] > rows[0]["psnr"] + 5
    assert f"{rows[5]['psnr']:.2f}" in capsys.readouterr().out
    plots = {path.stem for path in (tmp_path / "turboamp-bench").glob("*.png")}
    assert plots == {f"report-{k}" for k in ("time", "measurements", "types", "sheet-1", "sheet-2")}
    assert run(line) == 0
    assert "Reused 18" in capsys.readouterr().err
    assert results(tmp_path, "report")["summary"] == rows


def test_one_command_gives_all_that_a_paper_needs(tmp_path, photos, capsys):
    (tmp_path / "in").mkdir()
    for name, image in zip(("a.png", "a.bmp", "b@$^$,.png"), photos(16), strict=True):
        save_image(image, tmp_path / "in" / name)
    line = "in --methods min-norm,label=$^$ tv,weight=0.01,iterations=5 --against tv --flops"
    line += " --metrics torch.nn:L1Loss,label=L1,higher_is_better=false --zoom a.png@2,3,8 b@$^$,"
    assert run(line) == 0
    folder = tmp_path / "turboamp-bench"
    rows = list(csv.DictReader((folder / "report.csv").read_text().splitlines()))
    assert len({row["file"] for row in rows}) == 6
    for row in rows:
        file = folder / row["file"]
        error = np.load(file).clip(0, 1) - np.load(file.parents[1] / "original" / file.name)
        assert float(row["L1"]) == pytest.approx(np.abs(error).mean())
        assert float(row["flops"]) > 0
    assert "| minus tv, weight=0.01" in capsys.readouterr().out
    for name in ("report.tex", "report-wide.tex"):
        assert r"L1 $\downarrow$" in (folder / name).read_text()
    figure = (folder / "report-images/dct_25pct_noiseless/zoom.pdf").read_bytes()
    assert figure.startswith(b"%PDF") and b"/Type3" not in figure
    assert run("in --zoom a.png@2,3") == 2
    assert "IMAGE@TOP,LEFT,SIDE" in capsys.readouterr().err


def test_paper_reports_by_type(tmp_path, photos, capsys):
    write_photos(tmp_path / "msrc", photos(140))
    assert run("paper --data msrc -m 100 --methods paper-gm,iterations=2") == 0
    records = results(tmp_path, "paper")["records"]
    assert [(r["shape"], r["measurements"]) for r in records] == [([1, 128, 128], 100)] * 3
    type_one = (records[0]["nmse_db"] + records[1]["nmse_db"]) / 2
    assert f"| 1    | 2      | {type_one:.2f}" in capsys.readouterr().out


def test_exit_codes(tmp_path, photos, capsys):
    write_photos(tmp_path / "in", photos(16))
    assert run("in --methods nonsense") == 2
    assert "unknown method" in capsys.readouterr().err
    assert run("in -m 1000") == 1
    assert "more than the 256 pixels" in capsys.readouterr().err
    assert run("speed nonsense") == 2
    assert run("speed ista-net") == 1
    assert "give --data" in capsys.readouterr().out


def test_speed(tmp_path):
    assert run("speed first-image pairs operations --shrink 8 --repeats 1") == 0
    cases = results(tmp_path, "speed")["cases"]
    floor, *solves = cases["pairs"]
    assert [row["method"] for row in solves] == ["paper-gm", "default"]
    for row in solves:
        assert row["pairs"] == pytest.approx(row["seconds"] / floor["seconds"])
    assert [row["method"] for row in cases["first-image"]] == ["paper-gm", "default"]
    for row in cases["operations"]:
        if row["preset"] != "best" and row["operator"] not in ("fourier", "mask"):
            assert row["per iteration, median"] <= 250
        assert 0 < row["per iteration, most"] < row["whole solve"]


def test_speed_measures_memory_in_a_new_process(tmp_path):
    assert run("speed best-memory --shrink 8 --repeats 1") == 0
    (row,) = results(tmp_path, "speed")["cases"]["best-memory"]
    assert row["size"] == "128x128" and row["PSNR (dB)"] > 20


@pytest.mark.parametrize(("gain", "failures"), [(1, 0), (-1, 6), (math.nan, 6)])
def test_the_sweep_catches_silent_failures(tmp_path, gain, failures):
    (tmp_path / "scaled.py").write_text("def run(y, op, gain):\n    return gain * op.adjoint(y)")
    code = run(f"sweep --methods scaled:run,gain={gain} --operators dct --ratios 0.5 --snr inf")
    assert code == bool(failures)
    assert sum(row["silent"] for row in results(tmp_path, "sweep")["findings"]) == failures


def test_ista_net_runs_from_the_public_files(data_dir):
    files = data_dir / "ista-net"
    report = bench.compare(
        bench.load_images(data_dir / "set11", match="house", crop=66),
        [
            "min-norm",
            f"ista-net+,checkpoint={files}/ista_net_plus_{{percent}}.pkl,"
            f"initialization={files}/Initialization_Matrix_{{percent}}.mat",
        ],
        [f"block,matrix={files}/phi_0_{{percent}}_1089.mat"],
        ratios=[0.1],
    )
    assert report.summary()[1]["psnr"] > 30


def test_help_does_not_import_torch():
    script = (
        "import sys, contextlib; from torch_turboamp.cli import main\n"
        "for words in ([], ['paper'], ['speed'], ['sweep']):\n"
        "    with contextlib.suppress(SystemExit): main(['bench', *words, '--help'])\n"
        "assert 'torch' not in sys.modules"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert output.returncode == 0, output.stderr
    assert output.stdout.count("usage: turboamp bench") == 4
