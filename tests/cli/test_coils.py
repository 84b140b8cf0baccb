"""``--kspace`` with folding, frames, maps, a reference or a noise scan."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scans import coil_maps, folded, lines, magnitude_error, object_in_air, to_kspace

from torch_turboamp.io.lab import instrument, open_instrument
from torch_turboamp.io.variables import Acquisition, Variable
from torch_turboamp.operators import NonCartesian


@pytest.fixture
def recover(turboamp):
    def recover(flags, name="k"):
        assert turboamp(f"reconstruct {flags} --format npy --overwrite -o out") == 0
        return np.load(f"out/{name}.npy")

    return recover


def built(name="k.npy", **options):
    options = {k: Path(v) if k in ("maps", "noise_scan") else v for k, v in options.items()}
    return [shot.build() for shot in open_instrument(kspace=True, **options).read(Path(name))[0]]


def test_only_the_folded_slice_gets_two_sets(recover, photos, report):
    kspace, truth = folded(photos)
    narrow = (coil_maps(48, 8) * object_in_air(photos, 48))[..., 10:38] * (lines(28, 99))
    np.save("k.npy", torch.stack([kspace, to_kspace(narrow) * lines(28)]))
    image = recover("k.npy --kspace --axes scyx --uncertainty", "k_0000")
    assert magnitude_error(image, truth) < 0.05 and np.load("out/k_0000.std.npy").shape == (48, 28)
    assert ["two sets" in row["message"] for row in report()] == [True, False]
    assert [op.sets for op in built(axes="scyx", sets=1)] == [1, 1]


@pytest.mark.parametrize(("coils", "flags"), [(4, ""), (4, "--axes yxct"), (1, "--axes tyx")])
def test_frames_are_recovered_together(recover, photos, coils, flags):
    truth = object_in_air(photos, 24) * torch.linspace(1, 1.1, 6)[:, None, None]
    masks = (torch.arange(24) + torch.arange(6)[:, None]) % 2 == 0
    kspace = to_kspace(truth[:, None] * (coil_maps(24, coils) if coils > 1 else 1))
    kspace = (kspace * masks[:, None, None]).squeeze(1)
    np.save("k.npy", kspace.permute(2, 3, 1, 0) if "yxct" in flags else kspace)
    assert magnitude_error(recover(f"k.npy --kspace --iterations 12 {flags}"), truth) < 0.06


def test_maps_or_a_reference_scan(recover, turboamp, photos, capsys):
    maps, truth = coil_maps(32, 4), object_in_air(photos, 32)
    kspace = to_kspace(maps * truth)
    np.save("k.npy", kspace * (torch.arange(32) % 2 == 0))
    np.save("maps.npy", maps.movedim(0, 2))
    np.save("reference.npy", kspace[:, 8:24, 8:24])
    assert turboamp("reconstruct k.npy --kspace -o out") == 1
    assert "--maps" in capsys.readouterr().err
    np.testing.assert_allclose(recover("k.npy --kspace --maps maps.npy"), truth, atol=0.03)
    assert magnitude_error(recover("k.npy --kspace --maps reference.npy"), truth) < 0.05

    np.save("maps.npy", torch.stack([maps, maps.flip(0)]))
    assert built(maps="maps.npy")[0].sets == 2
    np.save("maps.npy", maps[:3])
    with pytest.raises(ValueError, match="same coils"):
        built(maps="maps.npy")


def test_a_noise_scan_whitens_and_counts_for_resuming(turboamp, photos, capsys):
    np.save("k.npy", to_kspace(coil_maps(24, 4) * object_in_air(photos, 24)) * lines(24))
    deviations = torch.tensor([1, 2, 4, 8.0])
    np.save("noise.npy", torch.randn(5000, 4, dtype=torch.complex64) * deviations)
    gains = built(noise_scan="noise.npy")[0].whitening.diagonal().real * deviations
    torch.testing.assert_close(gains / gains.mean(), torch.ones(4), atol=0.03, rtol=0)
    assert turboamp("reconstruct k.npy --kspace --iterations 1 -o out") == 0
    assert turboamp("reconstruct k.npy --kspace --iterations 1 --noise-scan noise.npy -o out") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_maps_and_a_noise_scan_off_the_grid(recover, photos):
    maps, truth, points = coil_maps(24, 4), object_in_air(photos, 24), torch.rand(900, 2) - 0.5
    samples = NonCartesian(points, (24, 24), maps)(truth).view(4, -1)
    samples[0] += 0.3 * torch.randn_like(samples[0])
    noise = (
        torch.randn(4, 500, dtype=torch.complex64) * torch.tensor([0.3, 0.01, 0.01, 0.01])[:, None]
    )
    np.savez("all.npz", points=points, maps=maps, noise=noise)
    np.save("k.npy", samples)
    flags = "--trajectory all.npz --trajectory-variable points --maps all.npz --noise-scan all.npz"
    assert abs(recover(f"k.npy --shape 24x24 {flags}") - truth.numpy()).mean() < 0.02


def test_cropping_to_the_header(recover, turboamp, photos, capsys):
    truth = object_in_air(photos, 24)
    size = "<matrixSize><x>{}</x><y>{}</y><z>1</z></matrixSize>"
    spaces = f"<encodedSpace>{size}</encodedSpace><reconSpace>{size}</reconSpace>"
    with h5py.File("k.h5", "w") as file:
        file["kspace"] = to_kspace(truth)[None].numpy()
        file["ismrmrd_header"] = (
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
            f"{spaces.format(24, 24, 12, 16)}</encoding></ismrmrdHeader>"
        )
    assert magnitude_error(recover("k.h5 --kspace --crop"), truth[6:18, 4:20]) < 0.05
    np.save("k.npy", to_kspace(truth))
    assert turboamp("reconstruct k.npy --kspace --crop -o out") == 1
    assert "leave out --crop" in capsys.readouterr().err


@pytest.mark.parametrize("depth", [None, 4])
def test_a_raw_file_brings_its_reference_and_noise(photos, monkeypatch, tmp_path, depth):
    truth = object_in_air(photos, 24)
    kspace = to_kspace(coil_maps(24, 4) * truth).numpy()
    if depth:  # alike at all depths, and with an asymmetric echo, so that no direction is whole
        kspace = kspace[:, None] * (np.arange(depth) == depth // 2)[:, None, None] + 1e-9
    sampled = kspace * (np.arange(24) % 2 == 0)[:, None] * (np.arange(24) > (3 if depth else -1))
    if depth:
        sampled[:, 0] = 0
    noise = np.diag([1, 1, 1, 3]) @ np.random.RandomState(0).randn(4, 999)
    header = Acquisition(noise, kspace[None], spacing=(3, 2, 1))
    variable = Variable.of("kspace", sampled, axes="czyx" if depth else "cyx", acquisition=header)
    monkeypatch.setattr(instrument, "list_variables", lambda *_: ([variable], []))
    np.save(tmp_path / "k.npy", 0)
    shots = open_instrument(kspace=True, sets=1).read(tmp_path / "k.npy")[0]
    assert (len(shots), shots[0].spacing) == ((24, (1, 3, 2)) if depth else (1, (3, 2, 1)))
    assert shots[0].operator.shape == (depth or 24, 24)
    if not depth:
        op = shots[0].build()
        assert (op.maps.conj() * coil_maps(24, 4)).sum(0).abs()[truth > 0].mean() > 0.99
        assert op.whitening[0, 0].real / op.whitening[3, 3].real == pytest.approx(3, rel=0.1)
