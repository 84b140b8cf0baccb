"""Bases in which a physics' A A^T is diagonal, which give the solver an exact linear step.

Each is proposed, and then tested on the physics: its class is not trusted, since a subclass may
override ``A``, and the ``U`` of some decomposable physics is not orthogonal.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torch_turboamp.operators._hadamard import Hadamard
from torch_turboamp.operators._maps import LinearMaps
from torch_turboamp.operators._probing import SAME, agree, pattern
from torch_turboamp.operators.adapters.deepinv._operator import Layout

# Takes a copy of the physics to its maps with orthogonal rows.
ClosedForm = Callable[[Any], LinearMaps]


def find_closed_form(physics: Any, layout: Layout, response: Tensor) -> ClosedForm | None:
    """``response`` is any measurement (1, M) by the operator, for its shape and kind."""
    plain, z = layout.maps(physics), pattern(response.shape, response, 4)
    for propose in _hadamard, _orthogonal_rows, _circulant, _singular_vectors:
        with contextlib.suppress(RuntimeError, ValueError):  # shapes that the form does not fit
            form = propose(physics, layout, response)
            if form and _holds(form(physics), plain, z):
                return form
    return None


def _holds(maps: LinearMaps, plain: LinearMaps, z: Tensor) -> bool:
    assert maps.gram is not None
    rotate, rotate_back = maps.rotate or torch.clone, maps.rotate_back or torch.clone
    image, rotated = plain.adjoint(z), rotate(z)
    return (
        agree(rotated.norm(), z.norm())
        and agree(rotate_back(rotated), z)
        and agree(maps.adjoint(rotated), image)
        and agree(maps.forward(image), maps.gram * rotated)
        and agree(rotate(plain.forward(image)), maps.gram * rotated)
    )


def _hadamard(physics: Any, layout: Layout, response: Tensor) -> ClosedForm | None:
    """The fast single-pixel camera, by our own transform, which is several times quicker."""
    if getattr(physics, "fast", None) is not True or layout.live is None or layout.complex_image:
        return None
    shape: Any = layout.image_shape
    ours = Hadamard(shape, len(layout.live), layout.live).to(response.device)
    maps = ours.linear_maps(layout.image.dtype)
    return None if maps.gram is None else lambda copy: maps


def _orthogonal_rows(physics: Any, layout: Layout, response: Tensor) -> ClosedForm | None:
    """Masks on pixels or on an orthogonal transform, and sums of distinct pixels."""
    gram = row_energies(layout.maps(physics), response.expand(2, -1))
    if gram is not None and agree(gram, gram.mean().expand_as(gram), SAME / 10):
        return with_gram(layout, gram.mean())
    return None if gram is None else with_gram(layout, gram[0])


def row_energies(maps: LinearMaps, like: Tensor, sampled: Tensor | None = None) -> Tensor | None:
    """(..., 1, M), if the ``sampled`` rows are orthogonal. ``like`` is readings (..., 2, M)."""
    z = pattern(like.shape[-2:], like).expand_as(like)
    gram, again = (maps.forward(maps.adjoint(z)) / z).real.split(1, -2)
    # Row by row, since a weak row's error would pass beside the strongest.
    sound = (gram - again).abs() < SAME * gram
    return gram if (sound if sampled is None else sound | ~sampled).all() else None


def with_gram(layout: Layout, gram: Tensor) -> ClosedForm:
    return lambda copy: replace(layout.maps(copy), gram=gram)


def _singular_vectors(physics: Any, layout: Layout, response: Tensor) -> ClosedForm | None:
    """A = U diag(mask) V^T, with a square U."""
    if layout.container or not all(hasattr(physics, name) for name in ("U", "V", "mask")):
        return None
    spectrum = physics.U_adjoint(layout.unflatten(response.expand(1, layout.channels, -1)))
    inner = replace(layout, parts=(spectrum.new_empty(0, *spectrum.shape[1:]),))
    if inner.sizes != layout.sizes or inner.complex_measurements != layout.complex_measurements:
        return None
    gram = inner.flatten([(physics.mask * torch.ones_like(spectrum)).abs().square()])[0, 0]
    row = tuple(gram.shape)

    def form(copy: Any) -> LinearMaps:
        without_u = SimpleNamespace(
            A=lambda x: copy.mask * copy.V_adjoint(x),
            A_adjoint=lambda z: copy.V(copy.mask.conj() * z),
        )

        def rotate(y: Tensor) -> Tensor:
            return inner.flatten([copy.U_adjoint(layout.unflatten(y))])

        def rotate_back(z: Tensor) -> Tensor:
            return layout.flatten([copy.U(inner.unflatten(z))])

        there, back = (partial(layout.apply, f, row, row) for f in (rotate, rotate_back))
        return replace(inner.maps(without_u), gram=gram, rotate=there, rotate_back=back)

    return form


def _circulant(physics: Any, layout: Layout, response: Tensor) -> ClosedForm | None:
    """A circular convolution of each real plane, with or without a stride."""
    if layout.container or layout.live is not None or layout.complex_image or response.is_complex():
        return None
    grid = layout.parts[0].shape[2 if layout.by_channel else 1 :]
    if len(grid) != len(layout.image_shape) or grid[:-2] != layout.image_shape[:-2]:
        return None
    point = response.new_zeros(grid)
    point[..., 0, 0] = 1
    power = torch.fft.fft2(layout.maps(physics).adjoint(point.flatten())).abs().square()
    # A stride folds the kernel's spectrum onto the coarser grid.
    gram = power.unflatten(-1, (-1, grid[-1])).unflatten(-3, (-1, grid[-2])).mean((-4, -2))

    def hartley(y: Tensor) -> Tensor:
        """The real form of the Fourier transform. It is its own inverse."""
        spectrum = torch.fft.fft2(y.unflatten(-1, grid), norm="ortho")
        return (spectrum.real - spectrum.imag).flatten(-len(grid))

    def form(copy: Any) -> LinearMaps:
        maps = layout.maps(copy)
        return LinearMaps(
            lambda x: hartley(maps.forward(x)),
            lambda z: maps.adjoint(hartley(z)),
            gram.flatten(),
            hartley,
            hartley,
        )

    return form
