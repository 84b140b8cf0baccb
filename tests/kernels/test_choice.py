"""When the kernels run, and when the tensor code does."""

import multiprocessing
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

from torch_turboamp import TurboAMP, denoisers, kernels, operators
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.denoisers.non_local._patches import Search, patch_tiles
from torch_turboamp.kernels import _library, _sources

IN_EVERY_SOLVE = {"pass_trees", "match_patches", "filter_groups"}


@pytest.mark.parametrize("name", ["dct", "block", "fourier", "multicoil"])
def test_a_solve_is_as_good_with_the_switch_off(name, photos, built, calls, monkeypatch):
    x, op = photos((40, 48))[:2], build_operator(name, (40, 48), 0.4)
    fast = TurboAMP(op, "best").solve(op(x))
    assert set(calls) >= IN_EVERY_SOLVE
    calls.clear()
    monkeypatch.setenv("TURBOAMP_KERNELS", "off")
    slow = TurboAMP(op, "best").solve(op(x))
    assert not calls and kernels.status() == "tensor code (TURBOAMP_KERNELS=off)"
    scores = (psnr(result.image.abs(), x) for result in (fast, slow))
    torch.testing.assert_close(*scores, atol=0.03, rtol=0)
    torch.testing.assert_close(fast.mse, slow.mse, atol=0, rtol=0.02)


def test_an_unknown_setting_names_the_known_ones(monkeypatch):
    monkeypatch.setenv("TURBOAMP_KERNELS", "fast")
    with pytest.raises(ValueError, match="TURBOAMP_KERNELS must be one of on, off, "):
        denoisers.InvariantTree()(torch.rand(1, 1, 16, 16), 0.1)


@pytest.mark.parametrize("preset", ["default", "best"])
@pytest.mark.parametrize("source", ["readings", "constants", "checkpoint"])
def test_a_pass_with_gradients_agrees_with_one_without(
    preset, source, photos, built, calls, monkeypatch
):
    op = operators.RandomDCT((32, 32), 400)
    y = op(photos((32, 32))).requires_grad_(source != "constants")
    options = {"iterations": 6, "learnable": source != "readings"}
    layer = TurboAMP(op, preset, checkpoint=source == "checkpoint", **options)
    with torch.no_grad():
        expected = layer(y)
    assert "pass_trees" in calls
    leaves = [x for x in (y, *layer.parameters()) if x.requires_grad]
    image = layer(y)
    assert psnr(image, expected).min() > 60
    fast = torch.autograd.grad(image.square().sum(), leaves)
    monkeypatch.setenv("TURBOAMP_KERNELS", "off")
    slow = torch.autograd.grad(layer(y).square().sum(), leaves)
    for found, gradient in zip(fast, slow, strict=True):
        assert (found - gradient).norm() < 0.02 * gradient.norm()


@pytest.mark.filterwarnings("ignore")
def test_what_records_or_transforms_a_pass_sees_the_tensor_code(built, calls):
    x, other = torch.rand(2, 1, 1, 16, 16)
    denoiser, noise = denoisers.InvariantTree(), denoisers.Noise(torch.full((1, 1, 1), 0.01))
    plan = denoiser.plan(x)
    state = denoiser.start(plan, x, noise)

    def step(x):
        return denoiser.step(plan, x, noise, state).image

    expected = step(other)
    calls.clear()
    torch.testing.assert_close(make_fx(step)(x)(other), expected)
    torch.testing.assert_close(torch.jit.trace(step, x, check_trace=False)(other), expected)
    torch.testing.assert_close(torch.vmap(step)(torch.stack([x, other]))[1], expected)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(step(forward_ad.make_dual(x, other))).tangent
    torch.testing.assert_close(tangent, torch.func.jvp(step, (x,), (other,))[1])
    assert not calls


@pytest.mark.skipif(sys.platform != "linux", reason="fork")
def test_a_forked_child_does_not_wait_for_its_parents_threads(built, threads):
    image = torch.rand(1, 1, 80, 80)  # too small for torch to share out
    (tile,) = patch_tiles(image, 1, *[Search(6, 4, 4)] * 3)
    threads(2)
    expected = tile.match(image, 4, 1)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(not torch.equal(tile.match(image, 4, 1), expected))
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@pytest.fixture
def folder(tmp_path, built, monkeypatch):
    """A copy of the sources and libraries, which the loader then looks at."""
    copy = Path(shutil.copytree(_sources.FOLDER, tmp_path / "cpp"))
    monkeypatch.setattr(_sources, "FOLDER", copy)
    _library._load.cache_clear()
    yield copy
    _library._load.cache_clear()


def test_a_stale_build_is_not_used(folder, calls):
    with (folder / "lanes.h").open("a") as source:
        source.write("\n")
    with pytest.warns(RuntimeWarning, match="built from other sources"):
        denoisers.InvariantTree()(torch.rand(1, 1, 16, 16), 0.1)
    assert not calls and kernels.status().startswith("tensor code")


def test_a_damaged_build_is_not_used(folder):
    for library in folder.glob("*.so"):
        library.write_text("no library")
    with pytest.warns(RuntimeWarning, match="do not load"):
        assert kernels.status().startswith("tensor code")


def test_missing_builds_fall_back_in_order(folder):
    for name in reversed(_library.runnable()):
        assert kernels.status() == f"compiled kernels ({name})"
        next(folder.glob(f"{name}.*.so")).unlink()
        _library._load.cache_clear()
    assert kernels.status() == "tensor code (the kernels were not built)"


def test_a_wheel_builds_from_the_sdist_without_a_compiler(tmp_path, monkeypatch):
    root, source = Path(__file__).parents[2], tmp_path / "source"
    shutil.copytree(root / "torch_turboamp", source / "torch_turboamp")
    for name in "README.md", "pyproject.toml", "setup.py":
        shutil.copy(root / name, source)
    for name in "CC", "CXX":
        monkeypatch.setenv(name, str(tmp_path / "no-compiler"))
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(command, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "wheel", "zip")
    shipped = (tmp_path / "wheel" / "torch_turboamp" / "kernels" / "cpp").iterdir()
    assert sorted(path.name for path in shipped) == [path.name for path in _sources.sources()]
