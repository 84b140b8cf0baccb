"""ISMRMRD, Siemens and fastMRI files, against the images that they were made from."""

import random
import sys

import h5py
import numpy as np
import pytest

pytest.importorskip("ismrmrd")
twixtools = pytest.importorskip("twixtools")

from mutations import mutated  # noqa: E402
from scanner_files import (  # noqa: E402
    WRITERS,
    Header,
    centred_fft,
    coil_images,
    oversampled,
    readouts,
    xml_header,
)

from torch_turboamp.io.checks import FileError, reading  # noqa: E402
from torch_turboamp.io.formats import list_variables  # noqa: E402

IMAGES = coil_images()
TRUE, WIDE = centred_fft(IMAGES), oversampled(IMAGES)


def read(path):
    with reading(path):
        (variable,), _ = list_variables(path)
    return variable


def assert_close(found, expected, tolerance=1e-5):
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(), rtol=0)
    assert not found[expected == 0].any()


def only(kspace, lines):
    return kspace * np.isin(range(kspace.shape[-2]), lines)[:, None]


@pytest.fixture(params=WRITERS)
def scan(request, tmp_path):
    """Writes readouts to ``scan.path`` in each format, and reads them."""

    def scan(lines, noise=(), **header):
        WRITERS[request.param](scan.path, lines, Header(**header), noise)
        return read(scan.path)

    scan.path = tmp_path / request.param
    return scan


@pytest.mark.parametrize(("height", "width"), [(24, 32), (21, 27)])
def test_what_lies_beyond_the_readouts_field_of_view_is_removed(scan, height, width):
    images = coil_images(height, width)
    lines = readouts(oversampled(images, outside=0.5))
    WRITERS[scan.path.name](scan.path, lines, Header(height, width, 1, height // 2, 18))
    found = read(scan.path)
    assert (found.name, found.axes, found.notes) == ("kspace", "cyx", ())
    assert_close(found.load(), centred_fft(images))
    assert found.acquisition.image_shape == (18, width)
    assert found.acquisition.spacing == pytest.approx((3, 2, 1.5))
    assert found.acquisition.noise is None and found.acquisition.reference is None


def test_lines_that_are_no_part_of_the_image(scan):
    extras = [
        line
        for flag in ("noise", "navigator", "correction", "dummy", "correction calibration")
        for line in readouts(np.ones((4, 24, 40)), [0, 12], flags=flag)
    ]
    assert_close(scan(extras + readouts(WIDE)).load(), TRUE)


@pytest.mark.parametrize("first", [0, 6])
def test_partial_fourier_whether_lines_count_from_the_first_taken_or_not(scan, first):
    lines = [{**line, "line": line["line"] - first} for line in readouts(WIDE, range(6, 24))]
    assert_close(scan(lines, centre_line=12 - first).load(), only(TRUE, range(6, 24)))


@pytest.mark.parametrize("lines", [range(9), range(12, 24)])
def test_lines_on_one_side_of_the_centre_stay_there(scan, lines):
    assert_close(scan(readouts(WIDE, lines)).load(), only(TRUE, lines), 1e-3)


@pytest.mark.parametrize("missing", [15, 16])
@pytest.mark.parametrize("way", ["forward", "counted as stored", "counted when turned"])
def test_an_asymmetric_echo(scan, missing, way):
    data, centre, flags = WIDE[..., missing:], 32 - missing, ""
    if way != "forward":
        data, flags = data[..., ::-1], "reflected"
        centre = 31 if way == "counted as stored" else centre
    found = scan(readouts(data, centre=centre, flags=flags)).load()
    assert_close(found, TRUE * (np.arange(32) >= 8), 2e-3)
    assert found[..., 8:].all()


def test_samples_to_discard(scan):
    data = np.pad(WIDE, ((0, 0), (0, 0), (3, 5)), constant_values=9)
    assert_close(scan(readouts(data, centre=35, discard=(3, 5))).load(), TRUE)


def test_echoes_of_both_directions_are_images_of_their_own(scan):
    second = readouts(0.5 * WIDE[..., ::-1], echo=1, flags="reflected")
    found = scan(readouts(WIDE) + second)
    assert found.axes == "scyx" and found.acquisition.volumes == 2
    assert_close(found.load(), np.stack([TRUE, 0.5 * TRUE]))


def test_averages_of_some_lines(scan):
    lines = readouts(WIDE, range(8)) + readouts(1.5 * WIDE, range(8, 24))
    assert_close(scan(lines + readouts(0.5 * WIDE, range(8, 24), average=1)).load(), TRUE)


def test_a_sequences_own_counter_tells_images_apart_only_if_it_must(scan):
    halves = readouts(WIDE, range(12)) + readouts(WIDE, range(12, 24), free=1)
    assert_close(scan(halves).load(), TRUE)
    twice = readouts(WIDE) + readouts(2 * WIDE, free=1)
    assert_close(scan(twice).load(), np.stack([TRUE, 2 * TRUE]))


def test_integrated_calibration_lines_are_data(scan):
    found = scan(
        readouts(WIDE, [0, 2, 4, 6, 8, 16, 18, 20, 22])
        + readouts(WIDE, [10, 12, 14], flags="both calibration")
        + readouts(WIDE, [9, 11, 13, 15], flags="calibration")
    )
    assert_close(found.load(), only(TRUE, [*range(0, 24, 2), 9, 11, 13, 15]))
    assert found.acquisition.reference is None


@pytest.mark.parametrize(("mode", "first"), [("separate", 0), ("separate", 8), ("embedded", 0)])
def test_a_separate_reference_scan_stays_apart(scan, mode, first):
    reference = readouts(3 * WIDE, range(8, 16), flags="calibration")
    reference = [{**line, "line": line["line"] - first} for line in reference]
    found = scan(reference + readouts(WIDE, range(0, 24, 2)), calibration=mode)
    assert_close(found.load(), only(TRUE, range(0, 24, 2)))
    assert_close(found.acquisition.reference, only(3 * TRUE, range(8, 16))[None])


def test_repetitions_that_take_turns_are_their_own_reference(scan):
    lines = [line for n in (0, 1) for line in readouts(WIDE, range(n, 24, 2), repetition=n)]
    found = scan(lines, calibration="interleaved")
    assert_close(found.load()[1], only(TRUE, range(1, 24, 2)))
    assert_close(found.acquisition.reference, np.stack([TRUE, TRUE]))


@pytest.mark.parametrize(
    ("places", "order", "gap"),
    [([0, 8, 4], [0, 2, 1], 4), ([8, 4, 0], [0, 1, 2], 4), ([0, 0, 0], [0, 1, 2], 3)],
)
def test_slices_echoes_and_phases(scan, places, order, gap):
    gains = np.arange(1.0, 13).reshape(2, 3, 2)
    found = scan(
        [
            line
            for (echo, n, phase), gain in np.ndenumerate(gains)
            for line in readouts(
                gain * WIDE, [11, 12], echo=echo, slice=n, phase=phase, z=places[n]
            )
        ]
    )
    assert found.axes == "sstcyx" and found.acquisition.spacing[0] == gap
    assert_close(found.load(), np.multiply.outer(gains[:, order], only(TRUE, [11, 12])))


def test_a_3d_scan(scan):
    volume = np.stack([coil_images(shift=z / 8) for z in range(4)], 1)
    wide = oversampled(volume, axes=(1, 2, 3))
    found = scan([one for z in range(4) for one in readouts(wide[:, z], partition=z)], partitions=4)
    assert found.axes == "czyx" and found.acquisition.spacing == pytest.approx((3, 2, 1.5))
    assert_close(found.load(), centred_fft(volume, (1, 2, 3)))


def test_the_noise_scan_is_as_strong_as_the_noise_in_kspace(scan):
    """The receiver damps the outer parts of its band, and the variance goes as 1 / dwell time."""
    generator = np.random.RandomState(0)
    mixing = np.diag([1, 2, 3, 1]) + 0.5j * np.eye(4, k=1)

    def noise(lines, samples, dwell):
        white = generator.randn(4, lines, samples, 2) @ [1, 1j] / np.sqrt(dwell)
        band = np.abs(np.fft.fftfreq(samples)) < 0.35
        return np.einsum("ab,bls->als", mixing, np.fft.ifft(np.fft.fft(white) * band))

    dwell = 1e6 / 130 / 256 if scan.path.name == "old.dat" else 5
    found = scan(
        [one for n in (0, 1) for one in readouts(noise(24, 256, 10), average=n)],
        readouts(noise(24, 256, dwell), flags="noise"),
        columns=128,
    )
    covariance = np.cov(found.load().reshape(4, -1))
    np.testing.assert_allclose(np.cov(found.acquisition.noise), covariance, rtol=0.1, atol=0.03)


def test_lines_beyond_the_headers_grid(scan):
    wide = oversampled(coil_images(32))
    found = scan(readouts(wide), centre_line=16)
    assert_close(found.load(), centred_fft(coil_images(32)))
    assert "need 32 lines" in found.notes[0]
    found = scan([*readouts(WIDE), {"data": WIDE[:, 0], "line": 24}])
    assert_close(found.load(), TRUE)
    assert "1 line(s) beyond" in found.notes[0]
    with pytest.raises(FileError, match="damaged: its header has 24 lines"):
        scan([*readouts(WIDE), {"data": WIDE[:, 0], "line": 60000}])


ZIGZAG = readouts(WIDE, range(0, 24, 2)) + readouts(
    WIDE[..., ::-1], range(1, 24, 2), flags="reflected"
)


def test_reflected_lines_among_the_others(scan):
    found = scan(ZIGZAG)
    assert_close(found.load(), TRUE)
    assert "ghosts" in found.notes[0]


@pytest.mark.parametrize(
    ("lines", "trajectory", "message"),
    [
        (ZIGZAG, "epi", "EPI"),
        (ZIGZAG + readouts(WIDE, [12], flags="correction"), "cartesian", "EPI"),
        (readouts(WIDE), "radial", "radial.*--trajectory"),
        (readouts(WIDE, [0] * 9), "cartesian", "one line number"),
        (readouts(WIDE, flags="noise"), "cartesian", "no readouts of an image"),
        (readouts(WIDE) + readouts(WIDE[:2], slice=1), "cartesian", "from 2 to 4 coils"),
    ],
)
def test_what_is_not_supported_is_named(scan, lines, trajectory, message):
    with pytest.raises(FileError, match=message):
        scan(lines, trajectory=trajectory)


def test_a_file_that_is_cut_short(scan):
    scan(readouts(WIDE))
    data = scan.path.read_bytes()
    scan.path.write_bytes(data[:-4000])
    if scan.path.name != "old.dat":  # which does not state its length
        with pytest.raises(FileError, match="copy or save it again") as error:
            read(scan.path)
        assert not error.value.unrelated
    if scan.path.name == "scan.dat":  # nor does a scan that was stopped
        scan.path.write_bytes(data[:24] + bytes(8) + data[32:-4000])
    if scan.path.suffix == ".dat":
        assert "stopped early" in read(scan.path).notes[0]
        assert_close(read(scan.path).load(), only(TRUE, range(22)))


def test_damage_gives_an_error_that_names_the_file(scan):
    scan(readouts(WIDE[:1, :, 24:40], range(10, 14)), columns=8)
    data, generator, refused = scan.path.read_bytes(), random.Random(0), 0
    for _ in range(25):
        scan.path.write_bytes(mutated(data, generator)[1])
        try:
            with reading(scan.path):
                assert all(v.load().size < 10**5 for v in list_variables(scan.path)[0])
        except FileError as error:
            assert str(error).startswith(f"{scan.path}: ") and "AssertionError" not in str(error)
            refused += 1
    assert refused


def test_a_block_of_no_length_ends_the_reading(tmp_path):
    path = tmp_path / "old.dat"
    WRITERS[path.name](path, readouts(WIDE), Header())
    data = path.read_bytes()
    start = int.from_bytes(data[:4], "little")
    path.write_bytes(data[:start] + bytes(128) + data[start:])
    with pytest.raises(FileError, match=f"damaged or cut short at byte {start}"):
        read(path)


def test_a_readout_that_is_shorter_than_its_header_says(tmp_path):
    WRITERS["scan.h5"](tmp_path / "scan.h5", readouts(WIDE), Header())
    with h5py.File(tmp_path / "scan.h5", "a") as file:
        stored = file["dataset/data"][:1]
        stored["head"]["number_of_samples"] += 1
        file["dataset/data"][:1] = stored
    with pytest.raises(FileError, match="damaged: a readout does not fit"):
        read(tmp_path / "scan.h5")


def test_without_the_extra_the_error_names_it(scan, monkeypatch):
    scan(readouts(WIDE))
    monkeypatch.setitem(sys.modules, "ismrmrd", None)
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(FileError, match=r'pip install "\.\[mri\]"'):
        read(scan.path)


def test_files_are_known_by_their_content(tmp_path):
    np.savetxt(tmp_path / "table.dat", np.eye(3) / 2)
    np.testing.assert_array_equal(read(tmp_path / "table.dat").load(), np.eye(3) / 2)
    WRITERS["scan.h5"](tmp_path / "scan.mrd", readouts(WIDE), Header())
    with h5py.File(tmp_path / "scan.mrd", "a") as file:
        file.move("dataset", "brain")
    assert_close(read(tmp_path / "scan.mrd").load(), TRUE)
    (tmp_path / "other.mrd").write_bytes(bytes(range(200)))
    with pytest.raises(FileError, match="HDF5 form"):
        read(tmp_path / "other.mrd")


@pytest.mark.parametrize("stored", ["dataset", "attribute", "damaged"])
def test_fastmris_header_needs_no_extra(tmp_path, monkeypatch, stored):
    monkeypatch.setitem(sys.modules, "ismrmrd", None)
    xml = xml_header(Header(image_lines=20))
    with h5py.File(tmp_path / "knee.h5", "w") as file:
        file["kspace"] = WIDE.swapaxes(1, 2)[None]
        place = file.attrs if stored == "attribute" else file
        place["ismrmrd_header"] = xml[:-9] if stored == "damaged" else xml
    found = read(tmp_path / "knee.h5")
    assert found.shape == (1, 4, 64, 24)
    if stored == "damaged":
        assert found.acquisition is None
    else:
        assert found.acquisition.image_shape == (32, 20)
        assert found.acquisition.spacing == (3, 1.5, 2)


def test_a_real_file_is_read_as_twixtools_reads_it(data_dir):
    path = data_dir / "instruments" / "gre.dat"
    theirs = twixtools.map_twix(str(path), verbose=False)[-1]["image"]
    theirs.flags["remove_os"] = True
    found = read(path)
    assert_close(found.load() / np.sqrt(2), theirs[:].squeeze().swapaxes(0, 1))
    assert found.acquisition.spacing == (4, 1.25, 1.25)
