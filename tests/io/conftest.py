import numpy as np
import pytest

from torch_turboamp.io.formats.table import splitting, workbook
from torch_turboamp.io.lab import open_instrument


@pytest.fixture(params=["cell by cell", "in stretches"])
def any_size(request, monkeypatch):
    """Runs a test once more, with small tables taking the way of large ones."""
    if request.param == "in stretches":
        for name, size in {"LONGEST_UNFOLDED": 0, "FIRST_CHUNK": 40, "CHUNK": 400}.items():
            monkeypatch.setattr(splitting, name, size)
        monkeypatch.setattr(workbook, "ROWS_AT_ONCE", 30)


@pytest.fixture
def shots(tmp_path, monkeypatch):
    """``shots("y.csv", matrix="A.npy")`` in a fresh folder. Notes are left in ``shots.notes``.

    It reads the file again with all that was found stated as options, which must change nothing.
    """
    monkeypatch.chdir(tmp_path)

    def shots(name, **options):
        for flag in {"matrix", "mask", "psf", "snapshot", "trajectory", "valid"} & options.keys():
            options[flag] = tmp_path / options[flag]
        instrument = open_instrument(**options)
        taken, found = instrument.read(tmp_path / name)
        shots.notes = "; ".join(found.notes)
        for array in instrument.own_arrays:
            options |= array.choices
        again, _ = open_instrument(**options).for_file(**found.choices).read(tmp_path / name)
        assert found.choices.keys() <= set(instrument.options.per_file)
        assert [shot.operator for shot in again] == [shot.operator for shot in taken]
        np.testing.assert_array_equal([shot.y for shot in again], [shot.y for shot in taken])
        return taken

    return shots


@pytest.fixture
def readings(shots):
    """The (images, M) readings that a file gives for a matrix of ``count`` rows."""

    def readings(name, count=100, **options):
        np.save("matrix.npy", np.random.RandomState(0).rand(count, 3, 3))
        return np.stack([shot.y[0] for shot in shots(name, matrix="matrix.npy", **options)])

    return readings
