"""Finds a physics' layout, and its tensors that hold a row per image, by probing it.

Where values cannot be read, as in a graph capture with no earlier call, it goes by shapes alone.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import can_read, working_dtype
from torch_turboamp.operators._probing import adjoint_fault, agree, is_linear, pattern
from torch_turboamp.operators.adapters.deepinv._closed_forms import ClosedForm, find_closed_form
from torch_turboamp.operators.adapters.deepinv._copies import copy_physics, for_image, tensors_of
from torch_turboamp.operators.adapters.deepinv._operator import Layout, parts_of

# What a physics raises on a batch that does not suit it.
MISFITS = (RuntimeError, ValueError, IndexError, AssertionError)
# ``A_adjoint`` is used if it is this near the true adjoint. Autograd's costs twice as much.
_NEAR_ADJOINT = 1e-3


def find_shapes(physics: Any, y: Any, count: int) -> Layout:
    """The bare layout, from a batch of ``count`` measurements like those of ``y``."""
    container = None if isinstance(y, Tensor) else type(y)
    zeros = []
    for part in parts_of(y):
        dtype = working_dtype(part).to_complex() if part.is_complex() else working_dtype(part)
        zeros.append(torch.zeros(count, *part.shape[1:], dtype=dtype, device=part.device))
    image = copy_physics(physics).A_adjoint(container(zeros) if container else zeros[0])
    if image.ndim < 4 or len(image) != count:
        raise ValueError(
            f"expected images ({count}, C, H, W) or ({count}, C, frames, H, W); its adjoint gave "
            f"{tuple(image.shape)}"
        )
    parts = parts_of(copy_physics(physics).A(torch.zeros_like(image)))
    if [part.shape for part in parts] != [part.shape for part in zeros]:
        shapes = " and ".join(f"(B, {', '.join(map(str, part.shape[1:]))})" for part in parts)
        raise ValueError(f"expected measurements of shape {shapes}")
    image, *parts = (x.new_empty(0, *x.shape[1:]) for x in (image, *parts))
    return Layout(image, tuple(parts), container)


def respond(physics: Any, layout: Layout, count: int) -> Tensor:
    """The measurements (count, n) of a batch that repeats one pattern."""
    probe = pattern(layout.image.shape[1:], layout.image)
    parts = parts_of(copy_physics(physics).A(torch.stack([probe] * count)))
    return torch.cat([part.flatten(1) for part in parts], 1)


def find_per_image(physics: Any, layout: Layout, response: Tensor) -> list[int]:
    """The places, among its tensors, of those with a row for each image of ``response``.

    Length alone does not tell. Such a tensor can be cut to its first row, and the first image is
    measured as before.
    """

    def is_per_image(tensor: Tensor) -> bool:
        try:
            cut = respond(for_image(physics, [tensor], 0), layout, len(response))
        except MISFITS:
            return False
        return not can_read(cut) or agree(cut[0], response[0])

    tensors = tensors_of(physics)
    places = [i for i, x in enumerate(tensors) if x.ndim and 1 < len(x) == len(response)]
    for chosen in (i for i in places if is_per_image(tensors[i])), places:
        # Some physics cannot have one such tensor cut without the others.
        found = list(chosen)
        if _splits(physics, [tensors[i] for i in found], layout, response):
            return found
    raise ValueError(
        "it measures each image in another way, and not through tensors of its own with a row per "
        "image, or it mixes the images. Pass one image at a time"
    )


def _splits(physics: Any, per_image: list[Tensor], layout: Layout, response: Tensor) -> bool:
    """Whether each image alone is measured as it is in the batch."""
    if not per_image:
        return not can_read(response) or agree(response, response[:1].expand_as(response))
    try:
        rows = [respond(for_image(physics, per_image, i), layout, 1) for i in range(len(response))]
    except MISFITS:
        return False
    return not can_read(response) or agree(torch.cat(rows), response)


def survey(physics: Any, bare: Layout, learned: bool) -> tuple[Layout, ClosedForm | None]:
    """All that is known of a physics that measures every image alike.

    ``learned`` says that gradients must reach it, which rules out a closed form.
    """
    layout = replace(bare, batched=_takes_batches(physics, bare), cache={})
    if not can_read(bare.image):
        return replace(layout, by_channel=bare.image.shape[1] == 1), None
    layout = find_channels(physics, layout)
    like = layout.image.to(layout.image.dtype.to_complex()) if layout.paired else layout.image
    a, b = (pattern((1, *layout.image_shape), like, stream) for stream in (0, 1))
    maps = layout.maps(physics)
    if not is_linear(maps, a, b):
        raise ValueError("its A is not a linear map, or measures nothing")
    # Zero-filled measurements hold entries that observe nothing.
    live = maps.forward(torch.cat([a, b])).ne(0).any(0)
    layout = replace(layout, live=None if live.all() else live.nonzero()[:, 0])
    layout = replace(layout, own_adjoint=_has_true_adjoint(physics, layout, a, b, learned))
    maps = layout.maps(physics)
    if fault := adjoint_fault(maps, a, b):
        raise ValueError(f"A_adjoint is not the adjoint of A, nor can autograd derive it: {fault}")
    return layout, None if learned else find_closed_form(physics, layout, maps.forward(a))


def _takes_batches(physics: Any, layout: Layout) -> bool:
    try:
        return len(respond(physics, layout, 2)) == 2
    except MISFITS:
        return False


def find_channels(physics: Any, layout: Layout, count: int = 1) -> Layout:
    """Find whether the channels are measured alike and apart, or are one complex image."""
    channels = layout.image.shape[1]
    if channels == 1:
        return replace(layout, by_channel=True)
    if any(part.shape[1] != channels for part in layout.parts):
        return layout
    probe = torch.stack([pattern(layout.image.shape[1:], layout.image)] * count)
    response = parts_of(physics.A(probe))

    def commutes(change: Any) -> bool:
        return all(map(agree, parts_of(physics.A(change(probe))), map(change, response)))

    # Only one map on every channel commutes with both a shift of channels and weights on them.
    def weigh(x: Tensor) -> Tensor:
        return (x.movedim(1, -1) * torch.linspace(1, 2, channels, device=x.device)).movedim(-1, 1)

    if commutes(lambda x: x.roll(1, 1)) and commutes(weigh):
        return replace(layout, by_channel=True)
    real_pair = channels == 2 and not probe.is_complex()
    return replace(layout, paired=real_pair and commutes(_times_i))


def _times_i(x: Tensor) -> Tensor:
    return torch.stack([-x[:, 1], x[:, 0]], 1)


def _has_true_adjoint(physics: Any, layout: Layout, a: Tensor, b: Tensor, learned: bool) -> bool:
    """Some give a scaled or filtered back-projection, or one that no gradient passes through."""
    own, derived = layout.maps(physics), replace(layout, own_adjoint=False).maps(physics)
    y = own.forward(a)
    with torch.set_grad_enabled(learned):
        image = own.adjoint(y)
    try:
        if agree(image, derived.adjoint(y), _NEAR_ADJOINT) and image.requires_grad == learned:
            return True
        return adjoint_fault(derived, a, b) is not None
    except MISFITS:
        return True
