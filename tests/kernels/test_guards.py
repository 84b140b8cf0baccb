"""Neither threads nor the batch change a bit, and inputs that do not fit are refused."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from kernels.problems import problem

from torch_turboamp import denoisers
from torch_turboamp._tensors import map_tensors, select
from torch_turboamp.denoisers.non_local._patches import Search, patch_tiles
from torch_turboamp.kernels import _library, _patches, _trees


def inputs(batch):
    """For all kernels, and large enough for each to have several tasks."""
    image, noise = problem((1, 90, 110), "profile", batch=batch)
    tables = _trees.Tables(
        *torch.rand(2, batch, 1, 1),
        torch.rand(batch, 6, 21, 1, 1),
        torch.randn(batch, 6, 3),
        torch.randn(batch, 2, 6, 6).softmax(3),
    )
    return image, noise.estimate, noise.profile, tables


def trees(image, profile, tables, roots=(4, 7, 8)):
    layout = _trees.Trees(roots, [(0, 0), (5, 7), (10, 13), (15, 2)], 2)
    options = {"least_probability": 1e-15, "least_energy": 1.0, "slope": True, "beliefs": True}
    return _trees.pass_trees(image, profile, layout, tables, masked=True, **options)


def groups(image, guide, profile, matches, side=6):
    ridge = torch.ones(1, 1, 1, 1)
    return _patches.filter_groups(
        *(x[:, :, None] for x in (image, guide, profile)),
        matches,
        depth=1,
        window=torch.ones(side),
        cosines=torch.eye(side),
        ridges=(ridge, ridge),
        least_ridge=1e-6,
        ranks=True,
    )


def outputs(image, guide, profile, tables):
    (tile,) = patch_tiles(image, 1, Search(2, 2, 3), *[Search(6, 4, 4)] * 2)
    matches = tile.match(guide, 8, 1)
    flat = _patches.flatten_edges(image.repeat(1, 1, 3, 1), profile.repeat(1, 1, 3, 1), 2, 0.2)
    return matches, groups(image, guide, profile, matches), trees(image, profile, tables), flat


def assert_same_bits(found, expected):
    map_tensors(lambda a, b: torch.testing.assert_close(a, b, rtol=0, atol=0), found, expected)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_and_the_batch_change_no_bit(openmp, each_set, threads, monkeypatch):
    if not openmp:
        monkeypatch.setattr(_library, "_openmp", lambda: 0)
    batch = inputs(3)
    threads(1)
    expected = outputs(*batch)
    for count in 2, 5:
        threads(count)
        assert_same_bits(outputs(*batch), expected)
        assert_same_bits(outputs(*select(batch, slice(1, 2))), select(expected, slice(1, 2)))


def test_python_threads_share_nothing(built, threads):
    threads(2)
    jobs = [inputs(1) for _ in range(6)]
    with ThreadPoolExecutor(3) as pool:
        found = tuple(pool.map(lambda job: outputs(*job), jobs))
    assert_same_bits(found, tuple(outputs(*job) for job in jobs))


def test_denormal_numbers_are_back_after_a_call(built):
    outputs(*inputs(1))
    assert (torch.tensor(1e-30) * 1e-10).item() > 0


@pytest.mark.parametrize("number", [-1, 105, 85 * 110, 2**32, -(2**63), 2**63 - 1])
def test_patches_outside_the_image_are_refused(number, each_set, threads):
    threads(2)
    image, guide, profile, _ = inputs(1)
    matches = torch.full((1, 600, 3), 84 * 110 + 104)  # the last patch
    assert groups(image, guide, profile, matches).isfinite().all()
    matches[0, -1, 1] = number
    with pytest.raises(IndexError, match="does not fit"):
        groups(image, guide, profile, matches)


def test_windows_and_trees_that_miss_the_image_are_refused(built):
    image, guide, profile, tables = inputs(1)
    (tile,) = patch_tiles(image, 1, Search(2, 2, 3), *[Search(6, 4, 4)] * 2)
    with pytest.raises(IndexError):
        tile.match(image[..., :-1], 8, 1)
    with pytest.raises(IndexError):
        groups(image, guide, profile, torch.zeros(1, 1, 1, dtype=torch.int64), side=91)
    for roots in (4, 6, 8), (4, 7, 7):
        with pytest.raises(IndexError):
            trees(image, profile, tables, roots)


def test_tensors_of_other_shapes_and_types_are_refused(built):
    image, guide, profile, tables = inputs(2)
    with pytest.raises(RuntimeError, match="expanded size"):
        trees(image, profile[..., 1:], tables)
    with pytest.raises(RuntimeError, match="expanded size"):
        trees(image, profile, tables._replace(precision=tables.precision[:, :, 3:]))
    with pytest.raises(TypeError, match="int64"):
        groups(image, guide, profile, torch.zeros(2, 1, 1, dtype=torch.int32))
    with pytest.raises(TypeError, match="number of arguments"):
        _library.call("pass_trees", 1)


@pytest.mark.parametrize("kind", [denoisers.InvariantTree, denoisers.NonLocal])
def test_the_plan_and_state_of_a_larger_image_are_refused(kind, built):
    large, small, denoiser = problem((1, 70, 70)), problem((1, 40, 40)), kind()
    plan = denoiser.plan(large[0])
    state = denoiser.start(plan, *large)
    state = state._replace(estimate=small[0]) if kind is denoisers.NonLocal else state
    with pytest.raises(IndexError):
        denoiser.step(plan, *small, state)
