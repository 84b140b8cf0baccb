"""A sampling mask, of points or of whole lines."""

import numpy as np

from torch_turboamp._limits import dimensions
from torch_turboamp.io.lab.instrument import Findings
from torch_turboamp.io.lab.options import KspaceOptions, MaskOptions
from torch_turboamp.io.lab.sensing import Sensing, read_mask

_LINES = ("rows", "columns")


def open_mask(options: MaskOptions | KspaceOptions) -> Sensing:
    assert options.mask is not None
    sensing = read_mask(
        options.mask,
        options.shape,
        variable=options.mask_variable,
        decimal=options.decimal,
        lines=True,
    )
    if not options.invert_mask:
        return sensing
    if sensing.array.all():
        raise ValueError(f"{options.mask}: with --invert-mask, the mask measures nothing")
    return sensing._replace(array=~sensing.array)


def is_lines(mask: np.ndarray) -> bool:
    return mask.size == max(mask.shape)


def spread_lines(
    lines: np.ndarray,
    shape: tuple[int, ...],
    stated: str | None,
    found: Findings,
    filled: np.ndarray | None = None,
) -> np.ndarray:
    """The (H, W) mask of the rows or columns in ``lines``. ``filled`` is where there are data."""
    masks = {
        name: np.broadcast_to(lines.reshape((-1, 1) if name == "rows" else (1, -1)), shape).copy()
        for name, side in zip(_LINES, shape, strict=True)
        if side == lines.size and stated in (None, name)
    }
    if not masks:
        raise ValueError(
            f"the mask marks {lines.size} {stated or 'lines'}, and the grid is "
            f"{dimensions(shape)}: give the mask that was used"
        )
    if filled is not None:
        masks = {name: mask for name, mask in masks.items() if not filled[~mask].any()} or masks
    name = next(iter(masks))
    if len(masks) > 1:
        name = "rows" if lines.shape[-2:] == (lines.size, 1) else "columns"
        found.notes.append(f"the mask was taken to mark {name}; --mask-lines says which")
    found.choices["mask_lines"] = name
    return masks[name]
