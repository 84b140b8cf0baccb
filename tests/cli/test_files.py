"""No file ends a run, is passed over in silence, or comes out as a wrong picture."""

import re
import shlex
import tomllib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import tifffile
import torch
from numpy.fft import fft2, fftn, fftshift, ifftshift

from torch_turboamp import Status, TurboAMP, cli, operators
from torch_turboamp.cli.reconstruct._advice import ADVICE
from torch_turboamp.cli.reconstruct._trigger import find_delay
from torch_turboamp.io.lab import open_instrument, options

RANDOM = np.random.RandomState(0)
PATTERNS = RANDOM.rand(400, 32, 32) < 0.5
FAST = "--iterations 3"


def psnr(estimate, truth):
    return -10 * np.log10(np.mean(np.abs(estimate - truth) ** 2))


@pytest.fixture
def scene(photos):
    return photos(32)[0, 0].numpy()


@pytest.fixture
def y(turboamp, scene):
    """Readings of the patterns in p.npy, also saved as run/good.npy."""
    Path("run").mkdir()
    np.save("p.npy", PATTERNS)
    np.save("run/good.npy", (PATTERNS * scene).sum((1, 2)))
    return np.load("run/good.npy")


def save_bart(name, array):
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    Path(f"{name}.cfl").write_bytes(array.astype("c8").tobytes("F"))


def load_bart(name):
    sides = list(map(int, Path(f"{name}.hdr").read_text().splitlines()[1].split()))
    return np.fromfile(f"{name}.cfl", "c8").reshape(sides, order="F")


def save_workbook(name, values):
    book = openpyxl.Workbook()
    for value in values:
        book.active.append([value])
    book.save(name)


def test_every_damaged_file_fails_and_the_others_are_done(turboamp, y, report, capsys):
    with h5py.File("run/cut.h5", "w") as file:
        file["y"] = y
    save_workbook("run/cut.xlsx", y)
    save_bart("run/cut", y)
    scipy.io.savemat("run/cut.mat", {"y": y})
    end = "***End_of_Header***\n"
    head = f"LabVIEW Measurement\n{end}Channels\t1\nSamples\t400\n{end}X_Value\tV\n"
    Path("run/cut.lvm").write_text(head + "".join(f"\t{value}\n" for value in y))
    for path in Path("run").glob("cut.*"):
        if path.suffix != ".hdr":
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    Path("run/empty.h5").touch()
    save_workbook("run/overload.xlsx", [*y[:-1], "OVLD"])
    save_workbook("run/notes.xlsx", ["Aligned the mirror", 2])
    assert turboamp(f"reconstruct run --matrix p.npy -o out {FAST}") == 1
    failed = {Path(row["input"]).name for row in report() if row["status"] == "failed"}
    cut = {f"cut.{suffix}" for suffix in ("h5", "xlsx", "cfl", "mat", "lvm")}
    assert failed == {*cut, "empty.h5", "overload.xlsx"}
    assert [row["output"] for row in report() if row["output"]] == ["good.png"]
    assert re.search(r"skipped run.notes\.xlsx", capsys.readouterr().err)


def test_bands_are_better_together(turboamp, y, scene, report):
    bands = np.stack([scene * np.cos(t / 3) ** 2 + scene.T * np.sin(t / 3) ** 2 for t in range(6)])
    np.save("y.npy", np.einsum("mhw,thw->mt", PATTERNS, bands) + RANDOM.randn(400, 6))
    assert turboamp("reconstruct y.npy --matrix p.npy --format npy -o apart") == 0
    assert "--stack" in report("apart")[0]["message"]
    assert turboamp("reconstruct y.npy --matrix p.npy --stack -o out") == 0
    apart = np.stack([np.load(f"apart/y_000{t}.npy") for t in range(6)])
    assert psnr(tifffile.imread("out/y.tif"), bands) > psnr(apart, bands) + 1


@pytest.fixture
def projector(turboamp, photos):
    """In A.npz, with its sinogram in y.npy."""
    pixels, angles = np.indices((64, 64)).reshape(2, -1) - 31.5, np.arange(6) * np.pi / 6
    bins = np.rint(np.c_[np.cos(angles), np.sin(angles)] @ pixels).astype(int) + 48
    places = (bins + 96 * np.arange(6)[:, None]).ravel(), np.tile(np.arange(4096), 6)
    matrix = scipy.sparse.csr_array((np.ones(bins.size, "f4"), places), (576, 4096))
    scipy.sparse.save_npz("A.npz", matrix)
    np.save("y.npy", (matrix @ photos(64)[0].ravel().numpy()).reshape(6, 96))
    return matrix


@pytest.mark.parametrize("name", ["A.npz", "A.mat", "A.pt"])
def test_a_projector_gives_the_image_of_the_sparse_operator(turboamp, projector, name):
    scipy.io.savemat("A.mat", {"A": projector})
    torch.save(torch.tensor(projector.toarray()).to_sparse(), "A.pt")
    turboamp(f"reconstruct y.npy --matrix {name} --shape 64x64 --format npy -o out {FAST}")
    layer = TurboAMP(operators.Sparse(projector, (64, 64)), iterations=3)
    expected = layer(torch.tensor(np.load("y.npy")).ravel())
    np.testing.assert_allclose(np.load("out/y.npy"), expected, atol=1e-4)


def test_an_image_from_the_dense_form_of_a_projector_stays_done(turboamp, projector, capsys):
    line = f"reconstruct y.npy --matrix A.npz --shape 64x64 -o out {FAST} --noise-variance 1"
    assert turboamp(f"{line} --no-sparse") == 0
    assert turboamp(line) == 0
    assert "0 reconstructed, 1 already done" in capsys.readouterr().err


@pytest.mark.parametrize("shift", [2, -2])
@pytest.mark.parametrize("axis", ["x", "y"])
def test_bands_that_move_in_any_direction(turboamp, scene, shift, axis):
    cube, mask = scene[:, :24] * np.linspace(1, 0.6, 4)[:, None, None], PATTERNS[0, :, :24]

    def sheared(planes):
        moves = [(2 * t, 6 - 2 * t)[:: np.sign(shift)] for t in range(4)]
        pads = [((0, 0), move) if axis == "x" else (move, (0, 0)) for move in moves]
        return np.stack(list(map(np.pad, planes, pads)))

    np.save("y.npy", sheared(cube * mask).sum(0))
    np.save("mask.npy", mask)
    scipy.io.savemat("shifted.mat", {"mask": sheared([mask] * 4).transpose(1, 2, 0)})
    line = "reconstruct y.npy --format npy --snapshot"
    assert turboamp(f"{line} mask.npy --shift={shift} --shift-axis {axis} -o one") == 0
    assert turboamp(f"{line} shifted.mat --shift 2 -o two") == 0
    assert psnr(np.load("one/y.npy"), cube) > 22
    np.testing.assert_allclose(np.load("two/y.npy"), np.load("one/y.npy"), atol=1e-4)


def test_bart_output_has_the_dimensions_of_its_input(turboamp, scene, capsys):
    frames = scene[:, :24] * np.arange(1, 7).reshape(2, 3, 1, 1)
    k = fftshift(fft2(ifftshift(frames, (2, 3)), norm="ortho"), (2, 3))
    sides = (1, 32, 24, *[1] * 7, 2, 1, 1, 3, 1, 1)
    save_bart("k", k.transpose(2, 3, 0, 1).reshape(sides))
    for flags in ("--kspace -o out", "--kspace -o out", "--mask all.npy --origin center -o masked"):
        np.save("all.npy", np.ones((32, 24)))
        line = f"reconstruct k.cfl {flags} --format cfl --noise-variance 0 --uncertainty"
        assert turboamp(line) == 0
    assert "6 already done" in capsys.readouterr().err
    assert load_bart("out/k").shape == load_bart("out/k.std").shape == sides
    np.testing.assert_allclose(load_bart("masked/k"), load_bart("out/k"), atol=0.02)
    assert load_bart("out/k_0000").shape == (1, 32, 24, *[1] * 13)
    np.testing.assert_allclose(
        load_bart("out/k").squeeze(), frames.transpose(2, 3, 0, 1), atol=0.02
    )


def test_a_volume_comes_back_as_a_volume(turboamp, scene):
    volume = np.linspace(1, 2, 4)[:, None, None] * scene[:, :24]
    save_bart("k", fftshift(fftn(ifftshift(volume), norm="ortho")))
    assert turboamp("reconstruct k.cfl --kspace --format cfl --noise-variance 0 -o out") == 0
    np.testing.assert_allclose(load_bart("out/k").squeeze(), volume, atol=0.02)


def test_spokes_in_bart_s_files(turboamp, scene, report):
    angles = np.arange(32) * np.pi / 32
    points = np.stack([np.sin(angles), np.cos(angles)])[:, None] * (np.arange(32) - 15.5)[:, None]
    phases = np.tensordot(points, np.indices((32, 32)) - 16, (0, 0))
    save_bart("spokes", np.concatenate([points, 0 * points[:1]]))
    save_bart("k", (np.exp(-2j * np.pi * phases / 32) * scene).sum((2, 3))[None] / 32)
    assert turboamp("reconstruct k.cfl --kspace -o out") == 1
    assert "--trajectory" in report()[0]["message"]
    assert turboamp("reconstruct . --kspace --trajectory spokes.cfl --format cfl -o out") == 0
    assert psnr(load_bart("out/k").squeeze(), scene) > 22


@pytest.mark.parametrize(("delay", "words"), [(1, "1 late"), (-3, "3 early")])
def test_a_trigger_out_of_step_is_named(turboamp, y, report, delay, words):
    np.save("y.npy", np.roll(y, delay))
    assert turboamp("reconstruct y.npy --matrix p.npy -o out") == 1
    assert words in report()[0]["message"] and f"--delay {delay}" in report()[0]["message"]


def test_no_delay_is_named_for_other_faults(turboamp, y, report):
    np.save("y.npy", [RANDOM.permutation(y), np.where(np.arange(400) < 40, y[::-1] * 9, y)])
    assert turboamp("reconstruct y.npy --matrix p.npy -o out") == 1
    assert not any("--delay" in row["message"] for row in report())


@pytest.mark.parametrize("ordering", ["natural", "cake", "random"])
@pytest.mark.parametrize("shown", ["signs", "binary", "pairs"])
@pytest.mark.parametrize("delay", [0, 1, -2])
def test_the_delay_of_hadamard_patterns(tmp_path, scene, ordering, shown, delay):
    rows = np.arange(1024) if ordering == "natural" else ordering
    signs = 32 * operators.Hadamard((32, 32), 400, rows)(torch.tensor(scene)).numpy()
    pairs = np.c_[signs[0] + signs, signs[0] - signs] / 2
    y = {"signs": signs, "binary": pairs[:, 0], "pairs": pairs.ravel()}[shown]
    np.save(tmp_path / "y.npy", np.pad(y, 2, "edge")[2 - delay :][: len(y)])
    flags = {"operator": "hadamard", "ordering": ordering, "differential": shown == "pairs"}
    camera = open_instrument(shape=(32, 32), **flags)
    (shot,), _ = camera.read(tmp_path / "y.npy")
    assert find_delay(shot.build(), shot.delayed, camera.delays, torch.device("cpu")) == delay


def test_settings_are_written_corrected_and_passed_back(turboamp, y, scene, capsys):
    np.savez("run/two.npz", first=y[::-1], second=y)
    np.savetxt(
        "run/log.csv", np.c_[np.arange(400), y], delimiter=",", header='t,"V ""1"""', comments=""
    )
    line = "reconstruct run --format npy -o out"
    assert turboamp(f"{line} --matrix p.npy --save-settings notes/run.toml") == 1
    path = Path("notes/run.toml")
    saved = tomllib.loads(path.read_text())
    assert saved["instrument"]["matrix"] == "../p.npy"
    assert [table.get("variable") for table in saved["files"]] == ["array", 'table.V "1"', None]
    path.write_text(path.read_text() + 'variable = "second"\n')
    capsys.readouterr()
    assert turboamp(f"{line} --settings notes/run.toml") == 0
    assert "1 reconstructed, 2 already done" in capsys.readouterr().err
    assert psnr(np.load("out/two.npy"), scene) > 25
    assert turboamp(f"{line} --settings notes/run.toml --variable first") == 1
    assert turboamp(f"{line} --matrix p.npy --save-settings notes/run.toml") == 2
    assert '"second"' in path.read_text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("matrix = ", "not valid TOML"),
        ('matrix = "p.npy"', "out of place"),
        ('[instrument]\nmatrx = "p.npy"', "matrx is no flag"),
        ('[instrument]\norder = "up"', "order: invalid choice"),
        ('[instrument]\ndifferential = "yes"', "differential"),
        ('[[files]]\nvariable = "y"', "paths"),
        ('[[files]]\npaths = ["run/good.npy"]\nshape = "8x8"', "move it to [instrument]"),
    ],
)
def test_a_wrong_settings_file_stops_before_any_work(turboamp, y, capsys, text, cause):
    Path("s.toml").write_text(text)
    assert turboamp("reconstruct run --matrix p.npy --settings s.toml -o out") == 2
    assert cause in capsys.readouterr().err and not Path("out").exists()


def test_every_status_has_advice_in_flags_that_exist():
    assert ADVICE.keys() == set(Status)
    for remedy in {remedy for advice in ADVICE.values() for remedy in advice.remedies}:
        flags = shlex.split(re.sub(r"\b[NV]$", "1", remedy.flags))
        cli._parser().parse_args(["reconstruct", "y", "-o", "out", *flags])
        assert remedy.flags in str(remedy)


def test_every_option_of_an_instrument_is_a_flag():
    flags = vars(cli._parser().parse_args(["reconstruct", "y", "-o", "out"]))
    assert set(options.NAMES) <= flags.keys()
    assert all(
        {*kind.per_file} <= {*options.names_of(kind)} for kind in options.INSTRUMENTS.values()
    )


def test_readings_that_are_left_out_do_not_matter(turboamp, y, scene, report):
    kept = np.arange(400) % 50 != 27
    np.save("overflow.npy", np.where(kept, y, np.inf))
    np.savez("clipped.npz", y=np.where(kept, y, 0), good=kept)
    line = "--matrix p.npy --format npy -o out"
    assert turboamp(f"reconstruct overflow.npy {line}") == 1
    assert "--drop-invalid" in report()[0]["message"]
    assert turboamp(f"reconstruct overflow.npy {line} --drop-invalid") == 0
    assert "8 reading(s) were left out" in report()[0]["message"]
    assert turboamp(f"reconstruct clipped.npz {line} --valid clipped.npz") == 0
    np.testing.assert_array_equal(np.load("out/overflow.npy"), np.load("out/clipped.npy"))
    layer = TurboAMP(operators.Dense(PATTERNS, (32, 32)))
    expected = layer(torch.tensor(y).float(), valid=torch.tensor(kept))
    np.testing.assert_allclose(np.load("out/overflow.npy"), expected, atol=1e-4)
    assert psnr(np.load("out/overflow.npy"), scene) > 30


@pytest.mark.parametrize(
    "flags", ["--matrix p.npy", "--operator hadamard --ordering cake --shape 32x32"]
)
@pytest.mark.parametrize("delay", [1, -2])
def test_the_delay_that_is_named_gives_the_image(turboamp, y, scene, report, flags, delay):
    if "hadamard" in flags:
        y = 32 * operators.Hadamard((32, 32), 400, "cake")(torch.tensor(scene)).numpy()
    np.save("y.npy", np.roll(y, delay))
    assert turboamp(f"reconstruct y.npy {flags} -o wrong") == 1
    assert f"--delay {delay}" in report("wrong")[0]["message"]
    assert turboamp(f"reconstruct y.npy {flags} --delay={delay} --format npy -o out") == 0
    image = np.load("out/y.npy")
    if "hadamard" in flags and delay < 0:  # the coarsest patterns have no reading
        image = image + (scene - image).reshape(2, 16, 2, 16).mean((1, 3)).repeat(16, 0).repeat(
            16, 1
        )
    assert psnr(image, scene) > 25


def test_the_noise_model_and_the_channels_reach_the_layer(turboamp, y):
    counts = RANDOM.poisson([y, 2 * y]).astype("f4")
    np.save("y.npy", counts)
    line = "reconstruct y.npy --matrix p.npy --stack --format npy -o out"
    assert turboamp(f"{line} --noise-model poisson --channels separate") == 0
    layer = TurboAMP(
        operators.Dense(PATTERNS, (32, 32)), noise_model="poisson", channels="separate"
    )
    np.testing.assert_allclose(
        np.load("out/y.npy"), layer(torch.tensor(counts)[None])[0], atol=1e-4
    )
    assert turboamp(f"{line} --noise-model gaussian --channels separate") == 1  # another result
    assert turboamp(f"{line} --noise-model poisson --noise-variance 1") == 2
