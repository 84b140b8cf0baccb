"""The linear step, and the smooth fits that share its conjugate gradients."""

from torch_turboamp.solvers.linear.diagonal import Diagonal
from torch_turboamp.solvers.linear.iid import IID
from torch_turboamp.solvers.linear.iterative import NO_NOISE, ColdStart, WarmStart
from torch_turboamp.solvers.linear.least_squares import TOLERANCE, LeastSquares, Point
from torch_turboamp.solvers.linear.smooth import Smoother
from torch_turboamp.solvers.linear.step import LinearStep, Solved, Start
