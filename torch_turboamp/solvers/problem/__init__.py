"""What is to be solved: the operator, the readings and the prior, in the solver's terms."""

from torch_turboamp.solvers.problem.axes import Axes
from torch_turboamp.solvers.problem.data import Weighting, normalise
from torch_turboamp.solvers.problem.flat import (
    EVIDENCE,
    FlatFit,
    first_fit,
    fit_flat,
    fit_offset,
    is_plausible,
    less,
    offset_in,
)
from torch_turboamp.solvers.problem.preconditioner import Preconditioner, Still, roughness
from torch_turboamp.solvers.problem.prior import Bounds, Prior
from torch_turboamp.solvers.problem.route import Request, Route
from torch_turboamp.solvers.problem.survey import SPARE_ROWS, find_route
from torch_turboamp.solvers.problem.system import Data, Rows, System
from torch_turboamp.solvers.problem.validation import validation_rows
