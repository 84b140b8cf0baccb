import csv
import math

import numpy as np
import pytest
import torch

from torch_turboamp import operators
from torch_turboamp.bench import _save, compare


@pytest.fixture
def drawn(monkeypatch):
    """The figures by file name, without the time that it takes to render them."""
    figures = {}
    monkeypatch.setattr(_save, "save_figure", lambda f, path: figures.update({path.name: f}))
    return figures


def panels(figure, columns):
    pixels = [axes.images[0].get_array() if axes.images else None for axes in figure.axes]
    return [pixels[start : start + columns] for start in range(0, len(pixels), columns)]


def test_reconstructions_keep_every_bit_under_names_that_differ(tmp_path, drawn):
    names = ["a/b", "a_b", "A_b", "../up", "nul", "é" * 300]
    images = {name: torch.rand(1, 8, 8, dtype=torch.complex128) for name in names}
    op = operators.Fourier(torch.rand(8, 8) < 0.5)
    methods = {"original": lambda y, op: 3 * op.adjoint(y)}
    compare(images, methods, [op], output=tmp_path)
    with (tmp_path / "report.csv").open(encoding="utf-8-sig") as file:
        files = {row["image"]: tmp_path / row["file"] for row in csv.DictReader(file)}
    stems = [path.stem for path in files.values()]
    assert stems == ["a_b~3", "a_b", "A_b~2", "up", "nul_", "é" * 75]
    for name, path in files.items():
        assert path.parent.parent.name == f"Fourier_M={op.num_measurements}_noiseless"
        stored, expected = torch.from_numpy(np.load(path)), 3 * op.adjoint(op(images[name]))
        torch.testing.assert_close(stored, expected, rtol=0, atol=1e-14)
        assert np.array_equal(np.load(path.parents[1] / "original" / path.name), images[name])


def test_the_figure_shows_the_crop_and_the_errors_on_one_scale(photos, tmp_path, drawn):
    x = photos((16, 24)).transpose(0, 1)
    error = torch.linspace(0, 0.2, 24).expand(16, 24)
    methods = {"near": lambda y, op: x + error, "far": lambda y, op: x - 2 * error}
    methods["nan"] = lambda y, op: x * math.nan
    compare(x, methods, output=tmp_path, zoom={"0": (2, 10, 6)})
    figure = drawn["zoom.pdf"]
    whole, crops, errors = panels(figure, 4)
    np.testing.assert_allclose(whole[0], 255 * x[0].movedim(0, -1), atol=0.51)
    expected = (x + error)[0, :, 2:8, 10:16].clamp(0, 1).movedim(0, -1)
    np.testing.assert_allclose(crops[1], 255 * expected, atol=0.51)
    np.testing.assert_allclose(errors[1:3], [error, 2 * error], atol=1e-6)
    assert figure.axes[9].images[0].get_clim() == figure.axes[10].images[0].get_clim()
    assert figure.axes[0].patches[0].get_bbox().bounds == (9.5, 1.5, 6, 6)


def test_the_crop_finds_the_detail_and_a_method_may_lack_an_image(tmp_path, drawn):
    x = torch.zeros(2, 1, 32, 32)
    x[1, 0, 21:28, 4:11] = 0.5 + torch.rand(7, 7) / 2
    compare(x, ["min-norm", "min-norm,every=2,label=some"], output=tmp_path, zoom=["1", "0"])
    whole, crops, *_ = panels(drawn["zoom.pdf"], 3)
    assert crops[0].shape == (8, 8) and np.count_nonzero(crops[0]) == 49
    assert whole[1] is not None and whole[2] is None


@pytest.mark.parametrize(
    ("zoom", "message"),
    [
        (["cat"], "such as"),
        ({"0": (0, 5, 4)}, "inside its 8x8"),
        ({"0": (0, 0, 0)}, "inside its 8x8"),
        ({"0": (0.5, 0, 4)}, "whole pixels"),
    ],
)
def test_a_bad_crop_is_refused_before_any_work(photos, tmp_path, zoom, message):
    with pytest.raises(ValueError, match=message):
        compare(photos(8), output=tmp_path / "out", zoom=zoom)
    assert not (tmp_path / "out").exists()
    with pytest.raises(ValueError, match="give output="):
        compare(photos(8), zoom=zoom)
