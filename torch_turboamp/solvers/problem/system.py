"""The measurement model y = A x + noise, at unit scale and with white noise."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import uniform
from torch_turboamp.operators import LinearMaps, Operator
from torch_turboamp.solvers.problem.axes import Axes


class Flat(NamedTuple):
    """Tables for fitting flat images and an offset; K = 2 for complex readings, else 1."""

    response: Tensor  # (B, planes, R, m), to each flat plane
    dual: Tensor  # the same shape; takes a residual to the level of each
    ones: Tensor  # (B, K, R, m), a unit offset
    lift: Tensor  # the same, less what flat planes explain of it
    lift_level: Tensor  # (B, K, planes, R, 1), those planes
    lift_energy: Tensor  # (B, 1, K)


class Rows(NamedTuple):
    """The operator's tensors, each (B, 1, R, m), or with one entry for rows that are alike."""

    weights: Tensor  # the factor that gives unit energy and even noise
    gram: Tensor  # the diagonal of A A^T, or a stand-in for it
    powers: Tensor  # (B, 1, R, 3, m), its 0th to 2nd, times the freedom that flat images leave
    freedom: Tensor  # degrees of freedom: 1, a half if the row has a twin, 0 if it is padding
    number: Tensor  # (B, 1, 1, 1), their sum
    probe: Tensor  # fixed noise of that variance
    held: Tensor | None  # one for each row that may be held out
    flat_readings: Tensor  # (B, 1, M), of a flat image, in the user's order


class Data(NamedTuple):
    """All that differs by image and that no step changes. Shared tables are broadcast views."""

    y: Tensor  # (B, G, R, m)
    noise: Tensor | None  # (B, 1, 1, 1), the given variance
    noise_map: Tensor | None  # (B, 1, H, W), a factor on it for the rows that see each pixel
    start: Tensor | None  # (B, C, H, W), a given first image
    rows: Rows
    flat: Flat
    contrast: Tensor  # (B, 1, 1, 1), the mean square of what flat images leave of y
    readings: Tensor  # (B, 1, M), the first channel as the user gave it, with a peak near one
    rotation: Tensor  # (B, C, C), to the user's channels
    scale: Tensor  # (B, 1, 1), to the user's units; zero for all-zero readings
    basis: Tensor  # (B, C, C), both in one, with a scale of one in the place of zero


class System(Axes):
    """An operator's ``maps`` on those axes. Steps apply them through ``forward`` and ``adjoint``.

    With ``fixed_length``, inner loops may not ask the device whether they are done.
    """

    def __init__(
        self, operator: Operator, maps: LinearMaps, like: Tensor, regional: bool, fixed_length: bool
    ) -> None:
        super().__init__(operator, like, regional=regional)
        self.operator, self.fixed_length, self.maps = operator, fixed_length, maps
        self.stop_early = like.device.type == "cpu" or not fixed_length
        # A left preconditioner is so near the identity that its rows pass for the user's readings.
        if left := maps.temper:
            self.maps = replace(
                maps,
                forward=lambda x: left(maps.forward(x)),
                adjoint=lambda y: maps.adjoint(left(y)),
                rotate=left,
            )

    def may_look(self, values: Tensor) -> bool:
        return not self.fixed_length and can_read(values)

    def can_skip(self, weights: Tensor) -> bool:
        """Whether work that has these weights can be seen to count for nothing."""
        return self.may_look(weights) and not weights.any()

    def forward(self, x: Tensor, data: Data) -> Tensor:
        return self.measure(x) * data.rows.weights

    def adjoint(self, z: Tensor, data: Data) -> Tensor:
        return self.project_back(z * data.rows.weights)

    def residual(self, x: Tensor, data: Data) -> Tensor:
        """y - A x."""
        return torch.addcmul(data.y, self.measure(x), data.rows.weights, value=-1)

    def measure(self, x: Tensor) -> Tensor:
        """The operator with no weights."""
        return self.to_rows(self.maps.forward(self.to_operator(x)))

    def project_back(self, z: Tensor) -> Tensor:
        return self.from_operator(self.maps.adjoint(self.to_readings(z)))

    def rotate(self, y: Tensor) -> Tensor:
        """The user's readings as the rows that the solver works on."""
        return self.to_rows(self.maps.rotate(y) if self.maps.rotate else y)

    def as_read(self, z: Tensor) -> Tensor:
        """Rows in the basis of the user's readings, where an instrument's faults are local."""
        back = self.maps.rotate_back
        return z if back is None else self.to_rows(back(self.to_readings(z)))

    def noise_images(self, count: int) -> Tensor:
        """Fixed white noise of unit variance, in so many values that sums of it do not cancel."""
        return uniform((count, self.planes, *self.shape), self.pixels) * 3**0.5
