import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from torch_turboamp import TurboAMP
from torch_turboamp.io import load_measurement, read_image

FAST = "--iterations 3"


def psnr(estimate, truth):
    return peak_signal_noise_ratio(truth, estimate.clip(0, 1), data_range=1)


def outputs(folder="out"):
    files = (path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.*"))
    return sorted(name for name in files if not name.startswith(".") and name != "report.csv")


@pytest.fixture
def solves(monkeypatch):
    """The size of each batch that was solved; ``solves.check(y)`` runs first, and may raise."""

    class Sizes(list):
        def check(self, y):
            pass

    sizes, solve = Sizes(), TurboAMP.solve

    def counted(layer, y, **options):
        sizes.check(y)
        sizes.append(len(y))
        return solve(layer, y, **options)

    monkeypatch.setattr(TurboAMP, "solve", counted)
    return sizes


@pytest.mark.parametrize("preset", ["default", "paper-gm"])
def test_command_gives_the_library_result(measured, turboamp, report, preset):
    flags = f"--preset {preset} --format npy --uncertainty --reference photos --device cpu"
    assert turboamp(f"reconstruct measured/b.npz -o out {flags}") == 0
    y, operator = load_measurement("measured/b.npz")
    result = TurboAMP(operator, preset=preset).solve(y, noise_variance=0.0)
    image, truth = np.load("out/b.npy"), read_image("photos/b.png")[0].numpy()
    np.testing.assert_allclose(image, result.image[0, 0], atol=1e-5)
    np.testing.assert_allclose(np.load("out/b.std.npy") ** 2, result.variance[0, 0], rtol=1e-3)
    (row,) = report()
    ssim = structural_similarity(
        image.clip(0, 1), truth, data_range=1, gaussian_weights=True, use_sample_covariance=False
    )
    assert float(row["psnr_db"]) == pytest.approx(psnr(image, truth), abs=1e-3)
    assert float(row["ssim"]) == pytest.approx(ssim, abs=1e-3)
    assert float(row["predicted_psnr_db"]) == pytest.approx(-10 * result.mse.log10().item(), 1e-4)
    assert float(row["seconds"]) > 0


@pytest.mark.parametrize("operator", ["dct", "gaussian", "hadamard", "block", "fourier", "mask"])
def test_every_operator_round_trips_with_noise(measured, turboamp, report, operator):
    assert turboamp(f"measure photos/a.png -o m --operator {operator} --ratio 0.6 --snr 40") == 0
    assert turboamp("reconstruct m -o out --reference photos") == 0
    assert float(report()[0]["psnr_db"]) > 23


def test_formats_agree(measured, turboamp):
    for name in ("png", "tiff", "npy"):
        assert turboamp(f"reconstruct measured/a.npz -o out --format {name} {FAST}") == 0
    image = np.load("out/a.npy")
    np.testing.assert_array_equal(tifffile.imread("out/a.tif"), image)
    np.testing.assert_array_equal(Image.open("out/a.png"), np.rint(255 * image.clip(0, 1)))


def test_mixed_folder(measured, turboamp, report, photos):
    colour = (255 * photos((24, 37))[:, 0].permute(1, 2, 0)).byte().numpy()
    Image.fromarray(colour).save("photos/a.JPG")
    Path("photos/sub").mkdir()
    tifffile.imwrite("photos/sub/b.tif", 1000 * photos(32)[0, 0].numpy())
    assert turboamp("measure photos -o m --ratio 0.7") == 0
    assert turboamp("reconstruct m -o out --reference photos") == 0
    assert outputs() == ["a.JPG.png", "a.png.png", "b.png", "c.png", "sub/b.png"]
    assert read_image("out/a.JPG.png").shape == (3, 24, 37)
    assert all(22 < float(row["psnr_db"]) < 60 for row in report())
    assert float(report()[-1]["white"]) > 500


def test_matlab_workspace_in_column_order(turboamp, photos, capsys):
    truth = photos((16, 32))[0, 0].numpy()
    matrix = np.random.RandomState(0).randint(0, 2, (350, truth.size)).astype(float)
    scipy.io.savemat("run.mat", {"A": matrix, "y": matrix @ truth.flatten("F")[:, None]})
    line = "reconstruct run.mat --matrix run.mat --shape 16x32 --format npy"
    assert turboamp(f"{line} -o rows {FAST}") == 0
    assert "--order column" in capsys.readouterr().err
    assert turboamp(f"{line} -o out --order column") == 0
    assert psnr(np.load("out/run.npy"), truth) > 25


def test_lab_folder_is_also_the_output(turboamp, photos, report):
    truth = photos(16)[:2, 0].numpy()
    patterns = np.random.RandomState(0).randn(200, 16, 16)
    np.save("patterns.npy", patterns)
    y = np.einsum("mhw,khw->mk", patterns, 4095 * truth)
    text = "\r\n".join(";".join(f"{value:.6f}".replace(".", ",") for value in row) for row in y)
    Path("y.csv").write_text(f"Messung 1;\r\nlinks;rechts\r\n\r\n{text}", encoding="utf-16")
    for _ in range(2):
        assert turboamp("reconstruct . -o . --matrix patterns.npy --format npy") == 0
        assert [row["output"] for row in report(".")] == ["y_0000.npy", "y_0001.npy"]
    assert psnr(np.load("y_0000.npy") / 4095, truth[0]) > 25
    assert 3000 < float(report(".")[0]["white"]) < 4500


def test_centred_k_space(turboamp, photos):
    truth = photos(32)[0, 0].numpy()
    mask = np.random.RandomState(0).rand(32, 32) < 0.6
    mask[12:21, 12:21] = True
    Image.fromarray(mask).save("mask.png")
    np.save("k.npy", mask * np.fft.fftshift(np.fft.fft2(truth, norm="ortho")))
    assert turboamp("reconstruct k.npy --mask mask.png -o out --uncertainty") == 0
    assert psnr(read_image("out/k.png")[0].numpy(), truth) > 25
    assert outputs() == ["k.png", "k.std.tif"]


def test_bad_frame_fails_alone(turboamp, report):
    random = np.random.RandomState(0)
    y = random.randn(3, 100)
    y[1, 5] = np.nan
    np.savez("run.npz", A=random.randn(100, 256), y=y)
    assert turboamp(f"reconstruct run.npz --matrix run.npz --shape 16x16 -o out {FAST}") == 1
    assert outputs() == ["run_0000.png", "run_0002.png"]
    assert "run.npz[1]: 1 of the measurements are NaN" in report()[1]["message"]


def test_corrupt_file_is_named_and_retried(measured, turboamp, report, capsys, solves):
    intact = (measured / "b.npz").read_bytes()
    (measured / "b.npz").write_bytes(intact[:900])
    assert turboamp(f"reconstruct measured -o out {FAST}") == 1
    assert "b.npz: damaged" in capsys.readouterr().err
    assert [row["status"] == "failed" for row in report()] == [False, True, False]
    (measured / "b.npz").write_bytes(intact)
    assert turboamp(f"reconstruct measured -o out {FAST}") == 0
    assert solves == [2, 1]
    assert [row["output"] for row in report()] == outputs() == ["a.png", "b.png", "c.png"]


def test_rerun_adds_only_what_is_missing(measured, turboamp, report, solves):
    line = f"reconstruct measured -o out {FAST}"
    for flags in ("", "", "--uncertainty", "--uncertainty", "--reference photos", ""):
        assert turboamp(f"{line} {flags}") == 0
    Path("out/b.png").unlink()
    assert turboamp(f"{line} --reference photos") == 0
    assert solves == [3, 3, 3, 1]
    assert all(row["psnr_db"] for row in report())


def test_results_of_other_inputs_and_settings_are_kept(measured, turboamp, report):
    assert turboamp(f"reconstruct measured/a.npz -o out {FAST}") == 0
    before = Path("out/a.png").read_bytes()
    shutil.copy("measured/b.npz", "a.npz")
    assert turboamp(f"reconstruct a.npz -o out {FAST}") == 1
    assert turboamp("reconstruct measured/a.npz -o out --iterations 2") == 1
    assert Path("out/a.png").read_bytes() == before
    assert turboamp(f"reconstruct a.npz -o out {FAST} --overwrite") == 0
    assert turboamp(f"reconstruct measured/c.npz -o out {FAST}") == 0
    assert [Path(row["input"]) for row in report()] == [Path("a.npz"), Path("measured/c.npz")]


def test_inputs_and_foreign_reports_survive(measured, turboamp, capsys):
    before = Path("photos/a.png").read_bytes()
    assert turboamp("reconstruct measured -o photos --reference photos --overwrite") == 1
    assert "would replace an input" in capsys.readouterr().err
    assert Path("photos/a.png").read_bytes() == before
    Path("report.csv").write_text("my notes")
    assert turboamp("reconstruct measured -o .") == 2
    assert Path("report.csv").read_text() == "my notes"


def test_bad_reference_costs_no_image(measured, turboamp, report):
    Image.new("L", (8, 8)).save("photos/a.png")
    Path("photos/b.png").unlink()
    assert turboamp(f"reconstruct measured -o out --reference photos {FAST}") == 1
    assert len(outputs()) == 3
    wrong, missing, fine = report()
    assert wrong["status"] == "bad_reference" and "1x8x8" in wrong["message"]
    assert "no single reference" in missing["message"] and fine["psnr_db"]


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError("CUDA"), RuntimeError("DefaultCPUAllocator: can't allocate memory")],
)
def test_batch_shrinks_when_memory_runs_out(measured, turboamp, solves, capsys, error):
    def check(y):
        if len(y) > 1:
            raise error

    solves.check = check
    assert turboamp(f"reconstruct measured -o out {FAST}") == 0
    assert solves == [1, 1, 1] and len(outputs()) == 3
    assert capsys.readouterr().err.count("out of memory") == 1


def test_solver_error_is_traced_to_its_image(measured, turboamp, report, solves):
    poison = load_measurement("measured/b.npz")[0]

    def check(y):
        if (y.cpu() == poison).all(-1).any():
            raise RuntimeError("no luck")

    solves.check = check
    assert turboamp(f"reconstruct measured -o out {FAST}") == 1
    assert outputs() == ["a.png", "c.png"]
    assert "b.npz: no luck" in report()[1]["message"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--shape 32x32", "needs --matrix"),
        ("--device cuda:99", "--device cpu"),
        ("--range 1 0", "--range"),
        ("--matrix missing.npy", "missing.npy: No such file"),
        ("--matrix measured/a.npz --shape 99999x99999", "over the limit"),
    ],
)
def test_bad_options_stop_before_any_work(measured, turboamp, capsys, flags, cause):
    assert turboamp(f"reconstruct measured -o out {flags}") == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_file_replaced_during_the_run_is_refused(measured, turboamp, report, solves):
    def replace(_):
        shutil.copy(measured / "a.npz", measured / "new")
        (measured / "new").replace(measured / "c.npz")

    solves.check = replace
    assert turboamp(f"reconstruct measured -o out --batch-size 1 {FAST}") == 1
    assert outputs() == ["a.png", "b.png"] and "changed during the run" in report()[2]["message"]
