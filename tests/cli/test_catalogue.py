"""Every operator by name, through each command."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from torchvision.utils import save_image

from torch_turboamp import bench
from torch_turboamp.catalogue import CATALOGUE, SIMULATED
from torch_turboamp.catalogue.spec import OperatorSpec
from torch_turboamp.io import load_measurement, read_image
from torch_turboamp.io.measurement import operator_signature

INSTRUMENTS = SIMULATED[SIMULATED.index("multicoil") :]
FROZEN = {
    "binary": 58.5935,
    "signs": 69.5675,
    "multicoil": 1.306,
    "radial": 1.7207,
    "cine": 1.7583,
    "ct": 7.6598,
    "fan-beam": 25.2385,
    "blur": 2.0371,
    "box-blur": 1.1792,
    "downsample": 2.8935,
    "lensless": 1.4969,
    "snapshot": 6.8636,
    "spectral": 6.443,
}


@pytest.mark.parametrize("name", SIMULATED)
def test_any_size_and_ratio_gives_the_stated_count(name):
    for shape, ratio in ((1, 1), 1.0), ((7, 18), 0.001), ((21, 10), 0.3), ((12, 12), 1.0):
        spec = OperatorSpec(name, (3,) * CATALOGUE[name].planes + shape, ratio, 1, block_size=4)
        op = spec.build()
        assert (op.image_shape, op.num_measurements) == (spec.shape, spec.num_measurements)


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_a_measurement_file_describes_its_instrument(name, turboamp, photos):
    save_image(photos((12, 14))[:, 0], "colour.png")
    assert turboamp(f"measure colour.png -o out --operator {name} --seed 3") == 0
    y, op = load_measurement("out/colour.npz")
    torch.testing.assert_close(y.flatten(), op(read_image("colour.png")).flatten())


@pytest.mark.parametrize("name", ["spectral", "multicoil"])
def test_reconstruct_gives_the_image_back(name, turboamp, photos, report):
    save_image(photos(24)[0] * torch.tensor([1, 0.8, 0.6])[:, None, None], "colour.png")
    assert turboamp(f"measure colour.png -o measured --operator {name} --ratio 0.5") == 0
    assert turboamp("reconstruct measured -o out --reference colour.png") == 0
    assert read_image("out/colour.png").shape == (3, 24, 24)
    assert float(report()[0]["psnr_db"]) > 20


def test_simulated_instruments_are_frozen():
    """Measurement files name them by a seed, so these figures may never change."""
    found = {}
    for name in "binary", "signs", *INSTRUMENTS:
        op = OperatorSpec(name, (3,) * CATALOGUE[name].planes + (12, 14), 0.3, 5).build()
        found[name] = sum(map(abs, operator_signature(op)))
    assert found == pytest.approx(FROZEN, abs=1e-3)


def test_the_default_beats_the_minimum_norm_under_every_instrument(photos):
    report = bench.compare(photos(32)[:1], ["min-norm", "default"], INSTRUMENTS, snr_db=[40])
    rows = report.summary()
    assert not report.failures and len(rows) == 2 * len(INSTRUMENTS)
    for plain, ours in zip(rows[::2], rows[1::2], strict=True):
        assert ours["psnr"] > max(plain["psnr"] + 1, 17), ours


def test_bench_reads_an_instrument_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("kernel.npy", np.ones((3, 3)))
    np.save("masks.npy", np.eye(2)[np.arange(80).reshape(8, 10) % 2])  # planes last
    scipy.sparse.save_npz("matrix.npz", scipy.sparse.eye(20, 80).tocsr())
    names = [
        "convolution,kernel=kernel.npy,boundary=valid,stride=2",
        "snapshot,masks=masks.npy,shift=1",
        "sparse,matrix=matrix.npz",
    ]
    report = bench.compare(torch.ones(1, 2, 8, 10), ["min-norm"], names, ratios=[0.1, 0.2])
    assert [record.scores.measurements for record in report.records] == [12, 88, 20]
    assert report.records[2].scores.nmse_db == pytest.approx(10 * math.log10(0.75))
