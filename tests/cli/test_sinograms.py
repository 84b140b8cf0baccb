"""CT scans through the commands."""

import json
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

from torch_turboamp.operators import Tomography

ANGLES = np.arange(18) * 10.0
V, U = np.mgrid[-1:1:32j, -1:1:32j]
SCENE = 0.03 * ((np.hypot(U / 0.6, V / 0.7) < 1) + 1.0 * (np.hypot(U - 0.25, V + 0.3) < 0.2))


def scan(angles=ANGLES, bins=32, **geometry):
    y = Tomography(angles, (32, 32), bins, **geometry)(torch.tensor(SCENE)).view(-1, bins)
    return (y + 0.002 * torch.randn_like(y)).numpy()


def error(path, truth=SCENE):
    return np.linalg.norm(np.load(path).squeeze() - truth) / np.linalg.norm(truth)


def test_a_data_exchange_file_needs_no_flag(turboamp, report):
    gain = np.random.RandomState(0).uniform(2e4, 4e4, (2, 32))
    counts = 50 + gain * np.exp(-np.stack([scan(axis=-2.5), 2 * scan(axis=-2.5)], 1))
    counts[:, 1, 11] = 0
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts.astype("u2"), np.radians(ANGLES)
        file["exchange/data_white"], file["exchange/theta_white"] = [50 + gain] * 3, np.zeros(3)
        file["exchange/data_dark"] = np.full((4, 2, 32), 50)
    assert turboamp("reconstruct scan.h5 -o out --format npy --save-settings run.toml") == 0
    assert error("out/scan_0000.npy") < 0.1 and error("out/scan_0001.npy", 2 * SCENE) < 0.1
    (saved,) = tomllib.loads(Path("run.toml").read_text())["files"]
    assert saved["axis"] == pytest.approx(-2.5, abs=0.1) and saved["angle-units"] == "radians"
    message = report()[1]["message"]
    assert f"{saved['axis']:.2f} bins" in message and "18 reading(s) were left out" in message
    assert turboamp("reconstruct scan.h5 -o again --format npy --settings run.toml") == 0
    assert np.array_equal(np.load("again/scan_0001.npy"), np.load("out/scan_0001.npy"))


def test_a_fan_beam_with_its_lengths_and_binning(turboamp):
    y = scan(-2 * ANGLES, 81, source_distance=60, detector_distance=30, bin_size=0.75, axis=3)
    y[3, 40] = np.inf
    scipy.io.savemat("scan.mat", {"ct": {"sinogram": y.T, "angles": 2 * ANGLES, "roi": [1, 5]}})
    flags = "--source-distance 60 --detector-distance 30 --bin-size 0.75 --bin 2 --clockwise"
    line = f"reconstruct scan.mat {flags} --axis 3 --shape 32x32 --format npy"
    for number, angles in enumerate(["--sinogram", "--angles scan.mat", "--arc 360 --view-axis 1"]):
        assert turboamp(f"{line} {angles} -o out{number}") == 0
        assert error(f"out{number}/scan.npy") < 0.12


def test_pictures_of_counts_with_fields_apart(turboamp):
    tifffile.imwrite("counts.tif", (200 + 4e4 * np.exp(-scan())).astype("u2"))
    tifffile.imwrite("white.tif", np.full((5, 32), 40200, "u2"))
    Path("angles.csv").write_text("view,angle\n" + "".join(f"{a / 10},{a}\n" for a in ANGLES))
    flags = "--angles angles.csv --white-field white.tif --dark 200 --axis 0 --format npy"
    assert turboamp(f"reconstruct counts.tif {flags} -o out") == 0
    assert error("out/counts.npy") < 0.1


def test_an_object_that_is_wider_than_the_detector(turboamp, report):
    np.save("scan.npy", scan(2 * ANGLES + ANGLES // 90 * 5, 20, axis=6))
    np.save("angles.npy", 2 * ANGLES + ANGLES // 90 * 5)
    assert turboamp("reconstruct scan.npy --angles angles.npy --axis 6 --format npy -o out") == 0
    assert error("out/scan.npy") < 0.15 and "wider than the detector" in report()[0]["message"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sinogram", "--angles FILE or --arc DEGREES"),
        ("--angles few.npy", "expected a sinogram (5, bins)"),
        ("--arc 180 --axis 17", "--axis 1.5"),
        ("--arc 180 --axis 0 --source-distance 9 --shape 32x32", "one unit"),
        ("--arc 180 --detector-distance 9", "needs --source-distance"),
        ("--arc 180 --dark 9", "needs a white"),
        ("--arc 180 --white-field few.npy", "white field"),
        ("--arc 180 --bin 40", "32 bins"),
    ],
)
def test_refusals(flags, message, turboamp, capsys):
    np.save("scan.npy", scan())
    np.save("few.npy", ANGLES[:5])
    assert turboamp(f"reconstruct scan.npy {flags} -o out") != 0
    assert message in capsys.readouterr().err


def test_the_real_tooth(turboamp, data_dir, report):
    path = data_dir / "instruments" / "tooth.h5"
    assert (
        turboamp(f"reconstruct {path} --bin 16 --iterations 8 --save-settings s.toml -o out") == 0
    )
    # The first view, mirrored, matches the last best at this shift.
    with h5py.File(path) as file:
        first, last = -np.log(file["exchange/data"][[0, -1], 0] / file["exchange/data_white"][0, 0])
    shift = np.correlate(last, first[::-1], "full").argmax() - (len(first) - 1)
    axis = tomllib.loads(Path("s.toml").read_text())["files"][0]["axis"]
    assert axis == pytest.approx(shift / 2, abs=0.5) and len(report()) == 2


def test_the_real_fan_beam_scan(turboamp, data_dir):
    assert (
        turboamp(f"bench instruments fan-beam --data {data_dir} --presets default --repeats 1") == 0
    )
    rows = json.loads(Path("turboamp-bench/instruments.json").read_text())["cases"]["fan-beam"]
    _, plain, moved, _ = rows
    assert plain["PSNR (dB)"] > 24.3 and abs(plain["PSNR (dB)"] - moved["PSNR (dB)"]) < 0.3
    assert moved["axis (bins)"] - plain["axis (bins)"] == pytest.approx(2, abs=0.05)
