"""A block camera: one matrix on every block of the image."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_turboamp import catalogue
from torch_turboamp._limits import check_image_shape, dimensions
from torch_turboamp.io.lab.grids import as_grid
from torch_turboamp.io.lab.instrument import (
    Extent,
    Findings,
    Instrument,
    LabOperator,
    Layout,
    Shot,
    arrange,
    digest_of_array,
    layouts,
)
from torch_turboamp.io.lab.logs import LogReader
from torch_turboamp.io.lab.options import BlockOptions, Shape
from torch_turboamp.io.lab.sensing import Sensing, read_patterns
from torch_turboamp.io.variables import Variable, single_precision

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator


class BlockCamera(Instrument):
    """``--matrix`` with ``--block-size``. With no ``--shape``, the blocks form a square."""

    options: BlockOptions
    sensing: Sensing
    causes = (
        "that --matrix is the one that was used; --order for the pixels in a block, "
        "--block-order for the blocks, and --shape"
    )

    def __init__(self, options: BlockOptions) -> None:
        super().__init__(options)
        self._side = options.block_size
        if options.shape:
            check_image_shape(options.shape)
        self.sensing = read_patterns(
            options.matrix,
            (self._side, self._side),
            variable=options.matrix_variable,
            axis=options.pattern_axis,
            order=options.order,
            decimal=options.decimal,
            flag="--block-size",
        )
        if np.iscomplexobj(self.sensing.array):
            raise ValueError(f"{options.matrix}: a block camera's matrix must be real")
        self._count = len(self.sensing.array)

    def _image_shape(self, variable: Variable) -> Shape:
        if self.options.shape:
            return self.options.shape
        sides = variable.sides
        if len(sides) == 3 and self._count in (sides[0], sides[-1]):
            rows, columns = sides[:2] if sides[-1] == self._count else sides[1:]
        else:
            rows = columns = max(1, math.isqrt(math.prod(sides) // self._count))
        return rows * self._side, columns * self._side

    def _grid(self, shape: Shape) -> Shape:
        return -(-shape[0] // self._side), -(-shape[1] // self._side)

    def _extents(self, grid: Shape) -> list[tuple[Extent, str]]:
        """Each with the end that holds a block's measurements."""
        count, blocks = self._count, math.prod(grid)
        extents: list[tuple[Extent, str]] = []
        for places in (grid, (blocks,)):
            extents += [((*places, count), "last"), ((count, *places), "first")]
        wanted = [pair for pair in extents if self.options.measurement_axis in (None, pair[1])]
        return [*wanted, ((blocks * count,), "last")]

    def _layouts(self, variable: Variable) -> list[tuple[list[Layout], str]]:
        extents = self._extents(self._grid(self._image_shape(variable)))
        found = [(layouts(variable.shape, [extent], None), end) for extent, end in extents]
        found = [pair for pair in found if pair[0]]
        return [pair for pair in found if pair[0][0].extent == found[0][0][0].extent]

    def _convert(self, variables: list[Variable]) -> list[Variable]:
        grids = [as_grid(variable) for variable in variables]
        if not self.options.shape or any(self._count in grid.shape for grid in grids):
            return grids
        count = self._count * math.prod(self._grid(self.options.shape))
        return LogReader(self.options, count, [count]).convert(variables)

    def _fits(self, variable: Variable) -> bool:
        found = self._layouts(variable)
        if found and not self.options.shape:  # one image, or the grid would be a guess
            return math.prod(found[0][0][0].extent) == math.prod(variable.shape)
        return bool(found)

    def _wanted(self) -> str:
        blocks = "a square grid of blocks (for any other, pass --shape HxW)"
        if shape := self.options.shape:
            blocks = f"the {dimensions(self._grid(shape))} blocks of a {dimensions(shape)} image"
        return f"{self._count} measurements for each of {blocks}"

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        (ways, end), *others = self._layouts(variable)
        if others:
            raise ValueError(
                f"a block's measurements could lie along either end of {variable}: pass "
                "--measurement-axis first (a column each) or last (a row each)"
            )
        shape = self._image_shape(variable)
        check_image_shape(shape)
        rows, columns = self._grid(shape)
        y = single_precision(arrange(variable, ways, Findings(), color=self.options.color))
        if np.iscomplexobj(y):
            raise ValueError("the measurements are complex and the matrix is real")
        y = np.moveaxis(y, 2, -1) if end == "first" else y
        if len(ways[0].extent) < 3:
            found.choices["block_order"] = self.options.block_order or "row"
            if self.options.block_order == "column":
                y = y.reshape(*y.shape[:2], columns, rows, -1).swapaxes(2, 3)
            elif not self.options.block_order:
                found.notes.append(
                    f"{rows}x{columns} blocks were taken row by row; if they were saved column by "
                    "column, pass --block-order column"
                )
        operator = LabOperator(f"block {self._side}", shape, digest_of_array(self.sensing.array))

        def build() -> "Operator":
            matrix = self.sensing.array.reshape(self._count, -1)
            return catalogue.from_array("block", matrix, shape, block_size=self._side)

        return [Shot(image, operator, build) for image in y.reshape(*y.shape[:2], -1)]
