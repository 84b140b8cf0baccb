"""Readings that are left out. They are NaN from here to the solver, whatever is done to them."""

from dataclasses import replace

import numpy as np

from torch_turboamp._limits import dimensions
from torch_turboamp.io.checks import reading
from torch_turboamp.io.lab.options import Options
from torch_turboamp.io.lab.sensing import Sensing, find_array
from torch_turboamp.io.variables import OVER_RANGE, Variable


def read_valid(options: Options) -> Sensing | None:
    """The booleans of ``--valid``, without their axes of length 1."""
    if options.valid is None:
        return None
    with reading(options.valid):
        chosen, notes = find_array(
            options.valid,
            options.decimal,
            lambda variable: bool(np.isin(variable.load(), (0, 1)).all()),
            name=options.valid_variable,
            wanted="one array of true and false, or 1 and 0, with an entry for each reading",
            flag="--valid-variable",
            prefer="valid|good",
        )
        valid = np.asarray(chosen.load() != 0).squeeze()
    return Sensing(valid, options.valid, chosen.name, notes, {"valid_variable": chosen.name})


def without_faults(variable: Variable) -> Variable:
    """A table whose bad cells are NaN, and no error."""
    if variable.table is None:
        return variable
    columns = [column._replace(fault=None) for column in variable.table.columns]
    forgiving = Variable.of_table(variable.name, variable.table._replace(columns=columns))
    return replace(variable, fetch=forgiving.fetch, table=forgiving.table)


def with_gaps(variable: Variable, valid: np.ndarray | None) -> Variable:
    """NaN where ``valid`` is false, and for readings that are infinite or over range."""
    values = variable.load()
    bad = ~(np.abs(values) < OVER_RANGE)
    if valid is not None:
        sides = variable.sides
        if valid.shape not in (sides[-valid.ndim :], sides[: valid.ndim]):
            raise ValueError(
                f"--valid is {dimensions(valid.shape)} and the measurements are {variable}: "
                "give it an entry for each reading of the file, or of one image"
            )
        if valid.shape != sides[-valid.ndim :]:
            valid = valid.reshape(*valid.shape, *[1] * (len(sides) - valid.ndim))
        bad |= np.broadcast_to(~valid, sides).reshape(values.shape)
    marked = np.where(bad, np.nan, values)
    return replace(variable, fetch=lambda: marked, sparse=False)
