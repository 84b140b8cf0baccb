import re

import pytest
from PIL import Image
from torchvision.utils import save_image

from torch_turboamp import kernels
from torch_turboamp.cli import main


def test_the_demo_recovers_the_photograph_and_draws_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--size", "64"]) == 0
    said = capsys.readouterr().out
    assert f"on cpu with {kernels.status()}" in said or "on cuda" in said
    found = re.findall(r"^(\S+) +NMSE.*PSNR +([\d.]+)", said, re.M)
    assert [name for name, _ in found] == ["back-projection", "paper-gm", "default", "best"]
    before, paper, default, best = (float(score) for _, score in found)
    assert max(20, before + 10) < paper < default < best
    with Image.open("turboamp-demo.png") as figure:
        assert figure.width > 1.5 * figure.height


@pytest.mark.parametrize("preset", ["paper-bg", "default"])
def test_a_colour_image_of_any_size(tmp_path, photos, preset, capsys):
    save_image(photos((50, 77))[:, 0], tmp_path / "in.png")
    output = tmp_path / "new" / "figure.svg"
    arguments = [str(tmp_path / "in.png"), "--size", "37", "--preset", preset, "-o", str(output)]
    assert main(["demo", *arguments]) == 0
    assert "<svg" in output.read_text()
    assert re.findall(r"^(\S+) +NMSE", capsys.readouterr().out, re.M)[1:] == [preset]


def test_bad_requests_are_explained_and_the_input_is_kept(tmp_path, photos, capsys):
    image = tmp_path / "in.png"
    save_image(photos(16)[0], image)
    original = image.read_bytes()
    for arguments, message in (
        ([image, "-o", image], "is the input image"),
        ([tmp_path / "absent.png"], "absent.png"),
        (["-o", tmp_path / "figure.doc"], "must end in"),
        (["--ratio", 25], "at most 1"),
        (["--size", 2048], "--operator dct"),
    ):
        assert main(["demo", *map(str, arguments)]) == 2
        assert message in capsys.readouterr().err
    assert image.read_bytes() == original
