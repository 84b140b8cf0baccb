"""Other libraries' operators as ours. And a call to any operator, as the runs that it takes."""

from typing import Any

from torch_turboamp.operators._base import Operator
from torch_turboamp.operators._batched import Batched, of_slices
from torch_turboamp.operators._from_functions import FromFunctions
from torch_turboamp.operators._multicoil import MultiCoil
from torch_turboamp.operators.adapters._scipy import adapt_numpy_operator, is_numpy_operator
from torch_turboamp.operators.adapters.deepinv import is_physics, physics_problems


def as_operator(
    operator: Any, image_shape: tuple[int, ...] | None = None, *, complex_image: bool | None = None
) -> Operator:
    """Return an :class:`Operator` for one of ours, or for a SciPy or PyLops ``LinearOperator``.

    Args:
        image_shape: (H, W) or (planes, H, W). By default PyLops's ``dims``, or else a square.
        complex_image: by default, whether the operator's adjoint gives complex images. Pass
            ``False`` for an image that is known to be real.
    """
    if isinstance(operator, Operator):
        return operator
    if is_numpy_operator(operator):
        return adapt_numpy_operator(operator, image_shape, complex_image)
    if callable(operator) and hasattr(operator, "adjoint") and hasattr(operator, "image_shape"):
        shape = tuple(operator.image_shape)
        return FromFunctions(operator, operator.adjoint, shape, complex_image=bool(complex_image))
    raise TypeError(
        f"expected an operator; got {type(operator).__name__}. Wrap a matrix in "
        "operators.Dense(matrix, image_shape), and functions in operators.FromFunctions. "
        "For spyrit, use interop.SpyritTurboAMP."
    )


def accept(operator: Any) -> Any:
    """What a layer holds for ``operator``."""
    # A physics is adapted when called: its image size shows only in y, and its mask may change.
    return operator if operator is None or is_physics(operator) else as_operator(operator)


def passes(operator: Operator) -> list[Operator]:
    """The operators of the runs of images that one pass solves."""
    operator = _by_image(operator)
    return [part for _, part in operator.runs()] if isinstance(operator, Batched) else [operator]


def split_problems(y: Any, operator: Any, noise: Any) -> list[tuple[Any, Operator, Any]]:
    """A call as such runs: measurements, operator, noise variance."""
    if isinstance(operator := _by_image(operator), Batched):
        return operator.problems(y, noise)
    return physics_problems(y, operator, noise) if is_physics(operator) else [(y, operator, noise)]


def _by_image(operator: Any) -> Any:
    sliced = isinstance(operator, MultiCoil) and operator.has_slices
    return of_slices(operator) if sliced else operator
