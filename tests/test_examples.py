"""The manual's snippets and commands, and the example scripts."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from torchvision.utils import save_image

from torch_turboamp import Status, __version__, cli
from torch_turboamp.cli.bench import parse as parse_bench

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# What each guide's first command writes. Its Python leaves `scene` and `result`.
GUIDES = {
    "single-pixel.md": "readings.png",
    "mri.md": "kspace.png",
    "non-cartesian.md": "radial.png",
    "lensless.md": "frame.png",
    "microscopy.md": "stack.tif",
    "ct.md": "sinogram.png",
    "block-camera.md": "blocks.png",
    "snapshot.md": "snapshot.tif",
    "other.md": "pixels.png",
}
# These need the public data, a GPU or minutes. They are parsed here, and have tests of their own.
ONLY_PARSED = re.compile(r"\bdata/|\bdemo\b|cuda|learned_amp\.pt")


def blocks(page):
    """(language, text) of each block of code. The benchmarks' commands take hours."""
    found = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [] if page.name == "benchmarks.md" else found


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        assert all((ROOT / word).exists() for word in words if word.startswith(("scripts/", ".ci")))
        if words[:1] != ["turboamp"]:
            continue
        if not ONLY_PARSED.search(line):
            assert cli.main(words[1:]) == 0, line
        elif words[1] == "bench":
            parse_bench(words[2:])
        else:
            cli._parser().parse_args(words[1:])


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_every_snippet_runs(page, photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    save_image(photos(32)[0], "photos/camera.png")
    namespace = {"__name__": "snippet"}
    for language, code in blocks(page):
        for extra in re.findall(r"^(?:import|from) (deepinv|spyrit)", code, re.M):
            pytest.importorskip(extra)
        if language == "sh":
            run_commands(code)
        else:
            exec(compile(code, page.name, "exec"), namespace)
    if page.parent.name == "instruments":
        result, path = namespace["result"], Path("images", GUIDES[page.name])
        written = tifffile.imread(path) if path.suffix == ".tif" else Image.open(path)
        assert (result.status == Status.CONVERGED).all()
        assert correlation(result.image.abs(), namespace["scene"]) > 0.97
        assert correlation(result.image.abs(), written) > 0.995


@pytest.mark.parametrize("name", ["mri", "lensless", "block-camera", "snapshot"])
def test_the_first_command_on_a_public_recording(name, data_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, code = blocks(ROOT / "docs" / "instruments" / f"{name}.md")[-1]
    words = shlex.split(code.replace("\\\n", " ").splitlines()[0])[1:]
    assert cli.main([word.replace("data/", f"{data_dir}/") for word in words]) == 0
    assert '"converged"' in Path("images/report.csv").read_text("utf-8-sig")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "name", ["example_refine_cnn", "example_learn_sensing", "example_learn_mask"]
)
def test_examples_gain_on_held_out_images(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setattr(sys, "argv", [name, "--steps", "70" if "mask" in name else "20"])
    runpy.run_path(str(ROOT / "scripts" / f"{name}.py"), run_name="__main__")
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert after > before


def test_the_radial_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example", "--side", "32", "--spokes", "10"])
    runpy.run_path(str(ROOT / "scripts" / "example_radial_mri.py"), run_name="__main__")
    plain, ours = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert ours > max(plain + 1, 22)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_site_renders_equations_without_a_script():
    pytest.importorskip("mkdocs")
    hooks = runpy.run_path(str(ROOT / "scripts" / "docs_hooks.py"))
    page = hooks["on_page_content"](r'<div class="arithmatex">\[\frac{a}{b} &lt; 1\]</div>')
    assert 'display="block"' in page and "<mfrac>" in page and "\\" not in page


def test_a_picture_is_drawn_from_its_guides_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_pictures", "--only", "snapshot", "-o", str(tmp_path)])
    runpy.run_path(str(ROOT / "scripts" / "make_pictures.py"), run_name="__main__")
    picture = np.asarray(Image.open(tmp_path / "snapshot.png"))
    _, truth, *_, best = np.split(picture[:250], 5, axis=1)
    assert correlation(truth, best) > 0.97
