"""``turboamp bench instruments``, on small files laid out like the public ones."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import torch

from torch_turboamp.bench.instruments import _recordings
from torch_turboamp.bench.instruments._bart import CartesianBart
from torch_turboamp.bench.instruments._rivals import non_negative_fista
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.operators import Dense, MultiCoil, _espirit

needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")


@pytest.fixture
def rows(turboamp):
    Path("data/instruments").mkdir(parents=True)

    def rows(case):
        assert turboamp(f"bench instruments {case} --data data --presets default --repeats 1") == 0
        assert Path(f"turboamp-bench/instruments-{case}.png").exists()
        return json.loads(Path("turboamp-bench/instruments.json").read_text())["cases"][case]

    return rows


def test_a_video(rows, photos):
    frames = (255 * photos(24)[0, 0, ..., None]).byte().expand(-1, -1, 4).numpy()
    masks = (torch.rand(24, 24, 4) < 0.5).numpy()
    arrays = {"orig": frames, "mask": masks, "meas": (frames * masks).sum(2, keepdims=True)}
    scipy.io.savemat("data/instruments/drop8_cacti.mat", arrays)
    rival, ours = rows("drop")
    assert ours["PSNR (dB)"] > rival["PSNR (dB)"] > 18
    assert ours["time over the first's"] == pytest.approx(ours["seconds"] / rival["seconds"])


@needs_bart
def test_a_scan_beside_bart(rows, photos):
    op = build_operator("multicoil", (34, 32), 1.0)
    kspace = op(photos((34, 32))[0, 0] * torch.hann_window(32) * torch.hann_window(34)[:, None])
    np.save("data/instruments/brain_8coil.npy", kspace.view(8, 34, 32))
    bart, ours = rows("brain")
    assert (
        bart["method"].startswith("bart") and min(bart["held out (dB)"], ours["held out (dB)"]) > 6
    )


@needs_bart
def test_maps_of_the_real_brain_agree_with_bart(data_dir, tmp_path):
    kept, held = _recordings.brain(data_dir / "instruments" / "brain_8coil.npy")
    assert held.any() and not (kept * held).any()
    theirs, ours = (
        CartesianBart(kept, tmp_path).maps,
        MultiCoil.calibrate(kept, noise=False)[0].maps,
    )
    assert (theirs.conj() * ours).sum(0).abs()[theirs.any(0)].mean() > 0.995


@needs_bart
def test_maps_beside_bart(turboamp, monkeypatch, capsys):
    scan = _recordings.simulated_scan(5, (96, 72))
    monkeypatch.setattr(_recordings, "simulated_scan", lambda *_: scan)
    monkeypatch.setenv("TURBOAMP_KERNELS", "off")
    assert turboamp("bench instruments maps --repeats 1") == 0
    assert "tensor code (TURBOAMP_KERNELS=off)" in capsys.readouterr().out
    bart, ours = json.loads(Path("turboamp-bench/instruments.json").read_text())["cases"]["maps"]
    assert bart["method"].startswith("bart") and ours["agreement"] > 0.999


@pytest.mark.parametrize("shape", [(150, 131), (40, 200)])
def test_maps_from_the_coarse_grid_are_those_of_every_pixel(shape, monkeypatch):
    scan, eigh, batches = _recordings.simulated_scan(6, shape), torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: batches.append(x.shape[:-2]) or eigh(x))
    coarse = MultiCoil.calibrate(scan)[0].maps
    assert max(batch.numel() for batch in batches) <= 4096
    monkeypatch.setattr(_espirit, "_GRID", 1000)
    exact = MultiCoil.calibrate(scan)[0].maps
    down, across = torch.meshgrid([torch.linspace(-1, 1, n) for n in shape], indexing="ij")
    assert (coarse - exact).norm(dim=0)[down.hypot(across) < 0.8].max() < 1e-3
    torch.testing.assert_close(coarse.norm(dim=0), torch.ones(shape))


def test_missing_recordings_are_named(turboamp, capsys):
    assert turboamp("bench instruments tooth --data .") == 1
    assert "tooth.h5: no such file" in capsys.readouterr().out


def test_fista_against_scipy():
    matrix, y = torch.randn(30, 16, dtype=torch.float64), torch.randn(30, dtype=torch.float64)
    found = non_negative_fista(Dense(matrix, (4, 4)), y, 400).flatten()
    np.testing.assert_allclose(found, scipy.optimize.nnls(matrix, y)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("case", "least"), [("folded", [37.7]), ("unequal_noise", [42.0, 42.5]), ("cine", [32.4])]
)
def test_the_simulated_scans(case, least, data_dir, turboamp, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert (
        turboamp(f"bench instruments {case} --data {data_dir} --presets default --repeats 1") == 0
    )
    (rows,) = json.loads(Path("turboamp-bench/instruments.json").read_text())["cases"].values()
    for row, bar in zip(rows[-1 - len(least) : -1], least, strict=True):
        assert row["PSNR (dB)"] >= bar and row["status"] == "converged"
