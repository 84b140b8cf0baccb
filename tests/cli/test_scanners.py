"""The command on scanners' raw files, and its NIfTI output."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

pytest.importorskip("ismrmrd")
pytest.importorskip("twixtools")
nibabel = pytest.importorskip("nibabel")

from scanner_files import (  # noqa: E402
    WRITERS,
    Header,
    centred_fft,
    coil_images,
    oversampled,
    readouts,
)

from torch_turboamp.io.output import nifti  # noqa: E402

SLICES = np.stack([coil_images(shift=shift) for shift in (0, 0.3, 0.6)])
SCENES = np.linalg.norm(SLICES, axis=1)
TAKEN = [line for line in range(24) if line % 2 == 0 or 6 <= line < 18]


def write(name, order=(0,)):
    lines = [
        line
        for number, place in enumerate(order)
        for line in readouts(oversampled(SLICES[place], 0.3), TAKEN, slice=number, z=5 * place)
    ]
    WRITERS["scan.dat" if name.endswith(".dat") else "scan.h5"](Path(name), lines, Header())


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", ["scan.h5", "scan.dat"])
def test_from_a_raw_file_to_a_volume_and_resuming(turboamp, name, capsys):
    write(name, order=(0, 2, 1))
    command = f"reconstruct {name} --kspace --format nifti --uncertainty -o out"
    assert turboamp(command) == 0
    volume, deviation = nibabel.load("out/scan.nii"), nibabel.load("out/scan.std.nii")
    assert error(volume.get_fdata().T, SCENES) < 0.03
    assert volume.header.get_zooms() == deviation.header.get_zooms() == (1.5, 2, 5)
    assert volume.header.get_xyzt_units()[0] == "mm"
    assert deviation.shape == (32, 24, 3) and 0 < deviation.get_fdata().mean() < 0.03

    before = Path("out/scan.nii").read_bytes()
    Path("out/scan.nii").unlink()
    assert turboamp(command) == 0
    assert "0 reconstructed, 3 already done" in capsys.readouterr().err
    assert Path("out/scan.nii").read_bytes() == before


def test_echoes_lie_along_the_fourth_axis(turboamp):
    lines = [
        line
        for echo, number in np.ndindex(2, 3)
        for line in readouts(oversampled(SLICES[number]) / (1 + echo), slice=number, echo=echo)
    ]
    WRITERS["scan.dat"](Path("scan.dat"), lines, Header())
    assert turboamp("reconstruct scan.dat --kspace --format nifti -o out") == 0
    assert error(nibabel.load("out/scan.nii").get_fdata().T, np.stack([SCENES, SCENES / 2])) < 0.03


def test_no_volume_is_written_with_a_slice_missing(turboamp, capsys):
    kspace = centred_fft(SCENES)
    kspace[1, 3, 3] = np.nan
    np.save("k.npy", kspace)
    assert turboamp("reconstruct k.npy --kspace --axes syx --format nifti -o out") == 1
    assert "k.nii was not written" in capsys.readouterr().err
    assert sorted(path.name for path in Path("out").glob("*.nii")) == ["k_0000.nii", "k_0002.nii"]


def test_bands_lie_along_the_fourth_axis_and_keep_their_sign(turboamp):
    bands = SCENES - 0.5
    np.save("mask.npy", np.random.RandomState(0).rand(24, 32) < 0.8)
    np.save("bands.npy", bands * np.load("mask.npy"))
    assert turboamp("reconstruct bands.npy --mask mask.npy --stack --format nifti -o out") == 0
    stack = nibabel.load("out/bands.nii")
    assert stack.shape == (32, 24, 1, 3) and stack.header.get_xyzt_units()[0] == "unknown"
    assert error(stack.get_fdata()[:, :, 0].T, bands) < 0.05


@pytest.mark.parametrize(
    ("planes", "geometry", "stored", "axes"),
    [
        (4, nifti.Geometry(images=6), (6, 4), (3, 2, 0, 1)),
        (4, nifti.Geometry(has_depth=True, images=6), (6, 4), (3, 2, 1, 0)),
        (1, nifti.Geometry(images=6, volumes=2), (2, 3), (3, 2, 1, 0)),
    ],
    ids=["slices of frames", "depths", "echoes"],
)
def test_joined_images_have_slices_before_frames(tmp_path, planes, geometry, stored, axes):
    images = np.random.RandomState(0).rand(6, planes, 5, 7).astype(np.float32)
    paths = [tmp_path / f"{number}.nii" for number in range(6)]
    for path, image in zip(paths, images, strict=True):
        path.write_bytes(nifti.encode_planes(image, geometry))
    joined = nibabel.Nifti1Image.from_bytes(nifti.join_images(paths, geometry)).get_fdata()
    np.testing.assert_array_equal(joined, images.reshape(*stored, 5, 7).transpose(axes))


def test_without_nibabel_nothing_is_started(turboamp, monkeypatch, capsys):
    write("scan.dat")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert turboamp("reconstruct scan.dat --kspace --format nifti -o out") == 2
    assert 'pip install ".[mri]"' in capsys.readouterr().err and not Path("out").exists()


def test_scanner_data_with_no_flag_ask_for_kspace(turboamp, report):
    Path("in").mkdir()
    write("in/a.h5")
    write("b.dat")
    with h5py.File("in/c.h5", "w") as file:
        file["kspace"] = centred_fft(SLICES)
    assert turboamp("reconstruct in b.dat -o out") == 1
    assert [row["message"].endswith("pass --kspace") for row in report()] == [True] * 3


def test_a_folders_raw_files_leave_earlier_names_alone(turboamp, report, capsys):
    Path("in").mkdir()
    with h5py.File("in/scan.h5", "w") as file:
        file["kspace"] = centred_fft(SCENES[:1])
    assert turboamp("reconstruct in --kspace -o out") == 0
    write("in/scan.dat")
    write("in/other.mrd")
    np.savetxt("in/log.dat", np.eye(9))
    WRITERS["scan.dat"](Path("in/noise.dat"), readouts(SLICES[0], flags="noise"), Header())
    assert turboamp("reconstruct in --kspace -o out") == 0
    said = capsys.readouterr().err
    assert "2 reconstructed, 1 already done" in said
    assert "other types: log.dat" in said and "skipped in/noise.dat" in said
    assert sorted(row["output"] for row in report()) == ["other.png", "scan.dat.png", "scan.png"]


def test_other_instruments_pass_over_raw_files(turboamp, report):
    Path("in").mkdir()
    write("in/scan.dat")
    np.save("mask.npy", np.random.RandomState(0).rand(24, 32) < 0.8)
    np.save("in/y.npy", SCENES[0] * np.load("mask.npy"))
    assert turboamp("reconstruct in --mask mask.npy -o out") == 0
    assert [row["output"] for row in report()] == ["y.png"]


def test_a_real_siemens_file(turboamp, data_dir):
    import twixtools

    path = data_dir / "instruments" / "gre.dat"
    assert turboamp(f"reconstruct {path} --kspace -o out") == 0
    kspace = twixtools.map_twix(str(path), verbose=False)[-1]["image"][:].squeeze()
    coils = np.fft.fftshift(np.fft.ifft2(kspace, axes=(0, 2)), (0, 2))[..., 80:240]
    picture = np.ravel(Image.open("out/gre.png"))
    assert np.corrcoef(picture, np.linalg.norm(coils, axis=1).ravel())[0, 1] > 0.99
