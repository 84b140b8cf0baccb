import pytest

from torch_turboamp.solvers.noise.likelihoods import Gaussian
from torch_turboamp.solvers.problem.data import normalise
from torch_turboamp.solvers.problem.route import Request
from torch_turboamp.solvers.problem.survey import find_route


@pytest.fixture
def set_up():
    """``set_up(op, y)``: the system, the route and the data that annealing would work on."""

    def set_up(op, y, variances=None):
        system, route = find_route(op, y.real, Request("nothing", rotated=variances is None))
        return system, route, normalise(system, route, y, Gaussian(variances).weigh(y))

    return set_up
