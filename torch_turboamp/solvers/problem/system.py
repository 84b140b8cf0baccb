"""The measurement model y = A x + noise, at unit scale and with white noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import signs, uniform
from torch_turboamp.operators import LinearMaps, Operator
from torch_turboamp.solvers._statistics import mean_square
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
    observed: Tensor | None  # one for each row that the operator has, unless it has all
    filled: Tensor  # (B, 1, 1, 1), their share of the rows
    trust: Tensor  # (B, 1, 1, 1); see :class:`Route`
    maps: tuple[Tensor | None, ...]  # what the maps read, if each image has its own
    preconditioner: tuple[Any, ...]  # what that reads

    def mean_square(self, z: Tensor) -> Tensor:
        """(B, 1, 1, 1), of rows (B, G, R, m) without their padding."""
        return mean_square(z) / self.filled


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

    Attributes:
        batch: the operator's images, if each has maps of its own; and else one.
        counts: the rows of each of those, without padding and zero weights.
        observed: (batch, 1, R, m), one for each of those rows; None if all are.
    """

    def __init__(
        self, operator: Operator, maps: LinearMaps, like: Tensor, regional: bool, fixed_length: bool
    ) -> None:
        super().__init__(operator, like, regional=regional)
        self.operator, self.fixed_length, self.maps = operator, fixed_length, _preconditioned(maps)
        self.stop_early = like.device.type == "cpu" or not fixed_length
        self.batch, observed = operator._batch_size or 1, operator._observed()
        self.counts: tuple[int, ...] = (self.rows * self.regions,)
        self.observed = None
        if observed is not None:
            self.counts = tuple(self.parts * count for count in observed.counts)
            self.observed = self.per_row(observed.where.to(like.dtype))

    def may_look(self, values: Tensor) -> bool:
        return not self.fixed_length and can_read(values)

    def can_skip(self, weights: Tensor, *, before_loop: bool = False) -> bool:
        """Whether work that has these weights can be seen to count for nothing."""
        return (can_read if before_loop else self.may_look)(weights) and not weights.any()

    def forward(self, x: Tensor, data: Data) -> Tensor:
        return self.measure(x, data.rows) * data.rows.weights

    def adjoint(self, z: Tensor, data: Data) -> Tensor:
        return self.project_back(z * data.rows.weights, data.rows)

    def residual(self, x: Tensor, data: Data) -> Tensor:
        """y - A x."""
        return torch.addcmul(data.y, self.measure(x, data.rows), data.rows.weights, value=-1)

    def measure(self, x: Tensor, rows: Rows | None = None) -> Tensor:
        """The operator with no weights: of the images that have these ``rows``, or of all."""
        return self.to_rows(self._maps(rows).forward(self.to_operator(self._for_each(x, rows))))

    def project_back(self, z: Tensor, rows: Rows | None = None) -> Tensor:
        readings = self.to_readings(self._for_each(z, rows))
        return self.from_operator(self._maps(rows).adjoint(readings))

    def respond(self, probes: Tensor) -> Tensor:
        """Images (n, planes, H, W) as rows (batch, n, R, m)."""
        return self.measure(probes.flatten(0, 1)[None])

    def rotate(self, y: Tensor) -> Tensor:
        """The user's readings as the rows that the solver works on."""
        return self.to_rows(self.maps.rotate(self._for_each(y, None)) if self.maps.rotate else y)

    def as_read(self, z: Tensor, rows: Rows | None = None) -> Tensor:
        """Rows in the basis of the user's readings, where an instrument's faults are local."""
        back = self._maps(rows).rotate_back
        return z if back is None else self.to_rows(back(self.to_readings(z)))

    def noise_rows(
        self, count: int, observed: Tensor | None, stream: int, draw: Callable[..., Tensor] = signs
    ) -> Tensor:
        """Fixed noise (B or 1, count, R, m), which the ``observed`` rows get as if alone."""
        noise = draw((1, count, self.regions, self.rows), self.pixels, stream=stream)
        if observed is None:
            return noise
        ranks = observed.long().cumsum(3)
        starts = torch.arange(count, device=noise.device).view(-1, 1, 1) * ranks[..., -1:]
        return noise.flatten()[(starts + ranks - 1).clamp_min(0)] * observed

    def noise_images(self, count: int) -> Tensor:
        """Fixed white noise of unit variance, in so many values that sums of it do not cancel."""
        return uniform((count, self.planes, *self.shape), self.pixels) * 3**0.5

    def _maps(self, rows: Rows | None) -> LinearMaps:
        bind = self.maps.bind
        return self.maps if bind is None or rows is None else _preconditioned(bind(*rows.maps))

    def _for_each(self, x: Tensor, rows: Rows | None) -> Tensor:
        """A probe that all images share goes through the maps of each."""
        return x if rows is not None or self.batch == 1 else x.expand(self.batch, *x.shape[1:])


def _preconditioned(maps: LinearMaps) -> LinearMaps:
    """A left preconditioner is so near the identity that its rows pass for the user's readings."""
    left = maps.temper
    if left is None:
        return maps
    forward, adjoint = lambda x: left(maps.forward(x)), lambda y: maps.adjoint(left(y))
    return replace(maps, forward=forward, adjoint=adjoint, rotate=left)
