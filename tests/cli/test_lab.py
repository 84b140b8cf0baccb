"""From an instrument's files to a picture, in one command."""

import time
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.linalg
import scipy.signal
import tifffile
from numpy.fft import fft2, fftshift, ifftshift
from PIL import Image

from torch_turboamp import TurboAMP
from torch_turboamp.bench._report import Report
from torch_turboamp.cli._console import waiting
from torch_turboamp.io import read_image

RANDOM = np.random.RandomState(0)


@pytest.fixture
def scene(photos):
    return photos(32)[0, 0].numpy()


def psnr(estimate, truth):
    return -10 * np.log10(np.mean(np.abs(estimate - truth) ** 2))


def test_pairs_in_a_log_with_a_folder_of_patterns(turboamp, scene):
    Path("run/patterns").mkdir(parents=True)
    scene, lines = scene[::2, ::2], ["Model,X1", "time,voltage"]
    for number, pattern in enumerate(RANDOM.rand(200, 16, 16) < 0.5):
        Image.fromarray(pattern).save(f"run/patterns/p{number}.png")
        for shown in (pattern, ~pattern):
            lines.append(f"{len(lines) + RANDOM.rand() / 2},{scene[shown].sum() + 30}")
    Path("run/y.csv").write_text("\n".join(lines))
    notebook = openpyxl.Workbook()
    notebook.active.append(["Gain", 2])
    notebook.save("run/y.xlsx")
    assert turboamp("reconstruct run --matrix run/patterns --differential -o out") == 0
    assert psnr(read_image("out/y.png")[0].numpy(), scene) > 24


def test_readings_of_other_patterns_exit_with_the_cause(turboamp, scene, report, capsys):
    patterns = RANDOM.randn(400, 32, 32)
    np.savez("run.npz", A=patterns, y=np.roll((patterns * scene).sum((1, 2)), 1))
    for _ in range(2):  # a second run must not call it done
        assert turboamp("reconstruct run.npz --matrix run.npz -o out") == 1
        assert "not to be trusted" in capsys.readouterr().err
    message = report()[0]["message"]
    assert "--order" in message and "offset=" not in message and "noise_variance" not in message


def test_a_saturated_reading_is_named(turboamp, scene, report):
    patterns = RANDOM.randn(400, 32, 32)
    y = (patterns * scene).sum((1, 2))
    y[41] = 20 * y.max()
    np.savez("run.npz", A=patterns, y=y)
    assert turboamp("reconstruct run.npz --matrix run.npz --format npy -o out") == 0
    assert "left out as outliers: 42" in report()[0]["message"]
    assert psnr(np.load("out/run.npy"), scene) > 25


def test_offset_and_bounds_reach_the_layer(turboamp, scene):
    patterns = RANDOM.randn(400, 32, 32)
    np.savez("run.npz", A=patterns, y=(patterns * scene).sum((1, 2)) + 40)
    line = "reconstruct run.npz --matrix run.npz --format npy -o out --offset"
    assert turboamp(f"{line} --bounds 0 none") == 0
    assert psnr(np.load("out/run.npy"), scene) > 23 and np.load("out/run.npy").min() >= 0
    assert turboamp(f"{line} --bounds 0 1") == 1  # other settings replace no image
    turboamp(f"{line} --bounds none 0.7 --overwrite")
    assert np.load("out/run.npy").max() == pytest.approx(0.7)


def test_hadamard_readings_of_lit_mirrors(turboamp, scene):
    np.save("y.npy", (scipy.linalg.hadamard(1024) > 0) @ scene.ravel())
    flags = "--operator hadamard --ordering natural --shape 32x32 --format npy"
    assert turboamp(f"reconstruct y.npy {flags} --noise-variance 0 -o out") == 0
    assert psnr(np.load("out/y.npy"), scene) > 50


def test_slices_of_several_coils_to_bart(turboamp, scene, report):
    coils = np.exp(2j * np.arange(4)[:, None, None] * np.linspace(0, 1, 32)) / 2
    slices = np.stack([scene, scene.T])
    k = fftshift(fft2(ifftshift(slices[:, None] * coils, (2, 3)), norm="ortho"), (2, 3))
    k[..., [0, 2, 4, 27, 29, 31]] = 0
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = k.astype(np.complex64)
    for _ in range(2):
        assert turboamp("reconstruct . --kspace --format cfl -o .") == 0
        assert [row["output"] for row in report(".")] == ["scan_0000.cfl", "scan_0001.cfl"]
    for number, truth in enumerate(slices):
        image = np.fromfile(f"scan_000{number}.cfl", "c8").reshape(32, 32, order="F")
        assert psnr(np.abs(image), truth) > 24


def test_a_blurred_picture_comes_back_at_its_own_size(turboamp, scene):
    kernel = np.outer([1, 3, 1], [1, 2, 3, 2, 1])
    blurred = scipy.signal.convolve2d(scene, kernel / kernel.sum(), "valid")
    Path("frames").mkdir()
    tifffile.imwrite("frames/a.tif", blurred.astype("f4"))
    np.savetxt("frames/psf.csv", kernel, delimiter=";")
    assert turboamp("reconstruct frames --psf frames/psf.csv -o out") == 0
    truth = scene[1:-1, 2:-2]
    assert psnr(read_image("out/a.png")[0].numpy(), truth) > psnr(blurred, truth) + 3


def test_three_frames_are_a_stack_and_not_a_colour_image(turboamp, scene, report):
    masks, video = RANDOM.rand(3, 32, 32) < 0.5, np.stack([scene] * 3)
    np.savez("v.npz", mask=masks, y=(masks * video).sum(0))
    tifffile.imwrite("truth.tif", video, photometric="minisblack")
    assert turboamp("reconstruct v.npz --snapshot v.npz --reference truth.tif -o out") == 0
    stack = tifffile.imread("out/v.tif")
    assert float(report()[0]["psnr_db"]) == pytest.approx(psnr(stack.clip(0, 1), video), abs=0.01)
    assert psnr(stack, video) > 20
    np.testing.assert_allclose(read_image("out/v.png")[0], np.hstack(stack).clip(0, 1), atol=0.003)


def test_twelve_bits_score_as_the_full_range_does(turboamp, scene, report):
    Path("photos").mkdir()
    for name, white in (("a", 4095), ("b", 65535)):
        tifffile.imwrite(f"photos/{name}.tif", (white * scene).round().astype(np.uint16))
    assert turboamp("measure photos -o m --ratio 0.5") == 0
    assert turboamp("reconstruct m -o out --reference photos") == 0
    narrow, full = (float(row["psnr_db"]) for row in report())
    assert narrow == pytest.approx(full, abs=0.1)
    np.testing.assert_allclose(read_image("out/a.png"), read_image("out/b.png"), atol=0.02)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--differential", "needs --matrix or --operator"),
        ("--operator hadamard --shape 8x8", "needs --ordering"),
        ("--operator dct", "needs --shape"),
        ("--kspace --psf y.npy", "does not go with --psf"),
        ("--mask y.npy --shift 0", "needs --snapshot"),
        ("--bounds 1 0", "--bounds"),
    ],
)
def test_flags_that_would_have_no_effect(turboamp, capsys, flags, cause):
    assert turboamp(f"reconstruct y.npy -o out {flags}") == 2
    assert cause in capsys.readouterr().err


def test_only_a_long_step_shows_progress(capsys):
    with waiting("quick", hidden=False, after=60):
        pass
    shown = ""
    with waiting("slow", hidden=False, after=0):
        for _ in range(6000):
            if shown := capsys.readouterr().err:
                break
            time.sleep(0.01)
    assert shown.startswith("slow (")


def test_labels_in_a_comparison_stay_text():
    text = Report(0, failures=["a|b <img src=x>\n# *c* [d](e) block_size"]).to_markdown()
    assert r"- a\|b \<img src=x\> # \*c\* \[d\](e) block_size" in text


def test_slices_with_masks_of_their_own_share_a_batch(turboamp, scene, report, monkeypatch):
    coils = np.exp(2j * np.arange(4)[:, None, None] * np.linspace(0, 1, 32)) / 2
    slices = np.stack([scene, scene.T, scene, scene[::-1]])
    k = fftshift(fft2(ifftshift(slices[:, None] * coils, (2, 3)), norm="ortho"), (2, 3))
    k[0, ..., [0, 2, 29]] = k[1, ..., [1, 3, 28, 30]] = k[2] = 0
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = k.astype(np.complex64)
    sizes, solve = [], TurboAMP.solve
    monkeypatch.setattr(
        TurboAMP, "solve", lambda self, y, *a, **k: sizes.append(len(y)) or solve(self, y, *a, **k)
    )
    for folder, size in ("together", 4), ("apart", 1):
        assert turboamp(
            f"reconstruct scan.h5 --kspace --format npy --batch-size {size} -o {folder}"
        )
        assert [row["status"] == "failed" for row in report(folder)] == [0, 0, 1, 0]
    assert max(sizes) > 1
    for name in (f"scan_000{number}.npy" for number in (0, 1, 3)):
        np.testing.assert_allclose(np.load(f"together/{name}"), np.load(f"apart/{name}"), atol=2e-3)
