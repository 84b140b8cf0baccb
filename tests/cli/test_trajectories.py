"""``--trajectory`` on BART's own files, and ``turboamp bench instruments spiral``."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from torch_turboamp import TurboAMP
from torch_turboamp.bench.instruments import _spiral
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.io.formats import list_variables
from torch_turboamp.operators import NonCartesian

needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")


def bart(*lines):
    for line in lines:
        subprocess.run(["bart", *line.split()], check=True, capture_output=True)


def load(name):
    return list_variables(Path(f"{name}.cfl"), None)[0][0].load()


def likeness(a, b):
    return np.corrcoef(np.abs(a).ravel(), np.abs(b).ravel())[0, 1]


@needs_bart
def test_frames_with_spokes_of_their_own(turboamp, report):
    bart(
        "traj -r -G -x32 -o2 -y24 spokes",
        "phantom -k -s4 -t spokes samples",
        "reshape 1028 12 2 spokes t",
        "reshape 1028 12 2 samples k",
        "phantom -k -s4 -x32 grid",
        "fft -i 3 grid coils",
        "rss 8 coils truth",
    )
    assert turboamp("reconstruct k.cfl --trajectory t.cfl --format cfl -o out") == 0
    assert Path("out/k.hdr").read_text().split()[2:13] == ["32", "32", *"11111111", "2"]
    assert all(likeness(frame, load("truth")) > 0.93 for frame in np.moveaxis(load("out/k"), 2, 0))
    bart("slice 10 0 k first")
    assert turboamp("reconstruct first.cfl --trajectory t.cfl -o other") == 1
    assert "2 frames along BART's dimension 10" in report("other")[0]["message"]


@needs_bart
def test_the_benchmark_beside_bart(turboamp, photos, monkeypatch):
    monkeypatch.setattr(_spiral, "_SIDE", 32)
    time = np.linspace(0, 1, 240)[:, None]
    k = time / 2 * np.exp(2j * np.pi * (2 * time + np.arange(18) / 18))
    window = torch.hann_window(32) ** 0.5
    maps = build_operator("multicoil", (32, 32), 1).maps
    op = NonCartesian(np.stack([k.real, k.imag], -1)[:120] * 2, (32, 32), maps)
    data = op(photos(32)[0, 0] * window * window[:, None]).view(8, 120, 18).movedim(0, 2)
    data = np.pad(data + 0.003 * torch.randn_like(data), ((0, 120), (0, 0), (0, 0)))
    scipy.io.savemat("spiral.mat", {"k": k, "w": abs(k), "data": data})
    assert turboamp("bench instruments spiral --data . --presets default --repeats 1") == 0
    rows = json.loads(Path("turboamp-bench/instruments.json").read_text())["cases"]["spiral"]
    assert [row["method"].split()[0] for row in rows] == ["bart", "default,", "default,"]
    assert all(row["PSNR (dB)"] > 34 for row in rows)


def test_a_third_of_the_real_spiral(data_dir):
    """Scored against SigPy's gridding."""
    sigpy = pytest.importorskip("sigpy")
    (samples, trajectory), weights = _spiral._read(data_dir / "instruments" / "spiral.mat")
    coils = sigpy.nufft_adjoint(
        (samples * weights).numpy(), 180 * trajectory.numpy(), (8, 180, 180)
    )
    op, y = NonCartesian.calibrate(samples[..., ::3], trajectory[:, ::3], (180, 180))
    assert _spiral._score(TurboAMP(op)(y), torch.from_numpy(coils).norm(dim=0)) > 37.1
