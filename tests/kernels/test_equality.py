"""Each kernel against the tensor code in float64, on every instruction set."""

import pytest
import torch
from kernels.problems import problem

from torch_turboamp import denoisers
from torch_turboamp._tensors import map_tensors
from torch_turboamp.denoisers.non_local import _edges, _patches
from torch_turboamp.denoisers.non_local._patches import Search, gather, patch_tiles

pytestmark = pytest.mark.usefixtures("each_set")
NOISES = ["white", "aliasing", "profile", "aliasing profile"]


def wide(values):
    return map_tensors(lambda x: x.double() if x.is_floating_point() else x, values)


def assert_equal(found, expected, tolerance=1e-4):
    """To a share of the largest value, and the rounding of a pixel."""

    def compare(a, b):
        margin = tolerance * b.nan_to_num(0).abs().max().item() + 1e-6 if b.numel() else 0
        torch.testing.assert_close(a.to(b.dtype), b, rtol=0, atol=margin, equal_nan=True)

    map_tensors(compare, found, expected)


def change(estimate, noisy):
    """With what was removed in the place of the image, whose size would hide a fault."""
    return estimate._replace(image=estimate.image - noisy)


def tree_outputs(denoiser, noisy, noise):
    plan = denoiser.plan(noisy)
    first = denoiser.start(plan, noisy, noise)
    learned = denoiser.step(plan, noisy, noise, first).state
    estimate = change(denoiser.step(plan, noisy, noise, learned), noisy)
    return first, estimate, denoiser.posterior(plan, noisy, noise, learned)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(
    "shape",
    [(1, 8, 8), (1, 17, 9), (1, 97, 83), (2, 61, 50), (3, 16, 35), (4, 55, 57), (6, 33, 32)],
)
def test_the_tree(shape, kind, calls):
    inputs, denoiser = problem(shape, kind), denoisers.InvariantTree()
    expected = tree_outputs(denoiser, *wide(inputs))
    assert not calls
    assert_equal(tree_outputs(denoiser, *inputs), expected)
    assert len(calls) == 4 * (1 + (shape[0] > 4))


@pytest.mark.parametrize(("levels", "shifts"), [(2, 8), (3, 1), (5, 3), (6, 2)])
def test_trees_of_other_depths_and_shifts(levels, shifts, calls):
    inputs = problem((1, 130, 141), "profile", batch=1)
    denoiser = denoisers.InvariantTree(levels=levels, shifts=shifts)
    assert_equal(tree_outputs(denoiser, *inputs), tree_outputs(denoiser, *wide(inputs)))
    assert len(calls) == 4


def distances(tile, image, groups, references):
    """Of each group's patches from its reference, in rising order."""
    patches, own = (gather(tile.table(image), tile.rows(x)) for x in (groups, references))
    return (patches - own).square().sum(2).sort().values


@pytest.mark.parametrize(
    ("shape", "frames", "size", "space"),
    [
        ((1, 1, 1), 1, 24, Search(6, 5, 10)),
        ((1, 1, 40), 1, 24, Search(6, 5, 10)),
        ((2, 7, 9), 1, 24, Search(6, 5, 10, 0.5)),
        ((1, 61, 47), 1, 24, Search(5, 4, 10, 0.75)),
        ((4, 30, 33), 1, 7, Search(3, 2, 4, 0.25)),
        ((1, 23, 31), 7, 24, Search(6, 5, 5, 0.5)),
        ((2, 9, 8), 4, 100, Search(7, 5, 1)),
    ],
)
def test_matches(shape, frames, size, space, calls, monkeypatch):
    monkeypatch.setattr(_patches, "_TILE", 8)
    image = problem((shape[0], frames * shape[1], shape[2]))[0]
    for tile in patch_tiles(image, frames, Search(2, 2, 3), space, space):
        found, expected = (tile.match(x, size, 2**20) for x in (image, image.double()))
        references = tile.match(image.double(), 1, 2**20)
        assert torch.equal(found[..., :1], references)
        assert found.sort().values.diff().all()
        assert_equal(*(distances(tile, image.double(), x, references) for x in (found, expected)))
    assert calls


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf, 1e30])
def test_matches_that_all_tie_are_still_distinct_patches(value):
    image = torch.full((1, 1, 30, 30), value)
    image[..., 7, 7] = -value
    (tile,) = patch_tiles(image, 1, Search(2, 2, 3), *[Search(6, 5, 10)] * 2)
    groups = tile.match(image, 24, 2**20)
    assert torch.equal(groups[..., :1], tile.match(torch.rand_like(image).double(), 1, 2**20))
    assert groups.sort().values.diff().all()
    assert groups.min() >= 0 and (groups // 30).max() <= 24 and (groups % 30).max() <= 24


def filtered(denoiser, noisy, noise):
    """By the kernel and by the tensor code, with the same matches."""
    plan = denoiser.round_plan(noisy, 1, 4)
    state = denoiser.start(plan, noisy, noise)
    inputs = noisy, noise, state
    return [change(denoiser.step(plan, *x), noisy)[:3] for x in (inputs, wide(inputs))]


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 2, 19), (1, 7, 7), (1, 97, 83), (2, 21, 30), (3, 16, 35), (6, 13, 12)]
)
def test_the_filter(shape, kind, calls):
    assert_equal(*filtered(denoisers.NonLocal(), *problem(shape, kind)))
    assert "filter_groups" in calls


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(("shape", "frames"), [((1, 31, 26), 11), ((2, 9, 14), 4)])
def test_the_filter_on_stacks(shape, frames, kind, calls):
    noisy, noise = problem(shape, kind, frames, batch=1)
    assert_equal(*filtered(denoisers.NonLocal(), noisy, noise))
    assert "filter_groups" in calls


@pytest.mark.parametrize(("patch", "group"), [(1, 5), (4, 1), (11, 2), (3, 41), (19, 13)])
def test_the_filter_with_other_sizes_and_many_tiles(patch, group, monkeypatch):
    monkeypatch.setattr(_patches, "_TILE", 8)
    denoiser = denoisers.NonLocal(patch_size=patch, group_size=group, search_radius=4)
    assert_equal(*filtered(denoiser, *problem((1, 50, 43), "profile")))


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 9), (1, 9, 1), (3, 150, 131)])
@pytest.mark.parametrize("kind", ["white", "profile"])
def test_flattening(shape, kind, calls):
    image, noise = problem(shape, kind)
    limit = noise.covariance[:, :1, :1, None] if noise.profile is None else noise.profile
    assert_equal(*(_edges.flatten(x, limit.to(x)) - image for x in (image, image.double())))
    assert calls == ["flatten_edges"]


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("kind", ["white", "aliasing profile"])
def test_a_bad_pixel_spoils_the_same_values_and_no_other_image(kind, value):
    noisy, noise = problem((1, 40, 37), kind)
    noisy[0, 0, 3, 5] = value
    tree = denoisers.InvariantTree()
    trees = [tree_outputs(tree, *x)[1][:3] for x in ((noisy, noise), wide((noisy, noise)))]
    for found, expected in trees, filtered(denoisers.NonLocal(), noisy, noise):
        assert found[0][0].isnan().any() and found[0][1].isfinite().all()
        assert_equal(found, expected)
