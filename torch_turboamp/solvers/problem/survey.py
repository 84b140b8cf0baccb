"""Finds an operator's route, and keeps it for as long as the operator stays the same.

Functions can change unseen, so "the same" is judged by the response to a test image.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import signs
from torch_turboamp.operators import Operator
from torch_turboamp.solvers._statistics import phase_in, total
from torch_turboamp.solvers.problem import preconditioner, probes
from torch_turboamp.solvers.problem.field import field_of_view
from torch_turboamp.solvers.problem.route import Request, Route, lasting
from torch_turboamp.solvers.problem.system import System

# Rows count as orthogonal if a probe shows no more cross-talk than rounding would.
_CROSS_TALK = 1e-5
# Below this spread of the singular values, the corner of an image's spectrum shows the noise
# better than they do; if its sides are this long.
_EVEN, _LEAST_SIDE = 0.03, 8
# Under annealing they show it as their spread goes through this range. So do rows to spare, from
# this share of the pixels.
_SPREAD, SPARE_ROWS = (0.33, 0.5), 0.2
# A row is held out if its responses to two noise images stand in less than this ratio: one in 20.
_HELD_OUT = 0.08


@dataclass
class _Answers:
    """The probes' answers by name. While tracing none can be read, so earlier ones stand."""

    known: dict[str, bool] = field(default_factory=dict)

    def ask(self, system: System, name: str, probe: Callable[[], bool], default: bool) -> bool:
        if name not in self.known and can_read(system.pixels):
            with torch.no_grad():
                self.known[name] = probe()
        return self.known.get(name, default)


class _Kept(NamedTuple):
    image: Tensor
    response: Tensor
    answers: _Answers
    route: Route | None  # unless its tables carry gradients


def find_route(
    operator: Operator, like: Tensor, request: Request, fixed_length: bool = False
) -> tuple[System, Route]:
    """The operator at the precision of ``like``, set up for one solve."""
    maps = (operator.orthogonal_maps if request.rotated else operator.linear_maps)(like.dtype)
    system = System(operator, maps, like, request.may_anneal, fixed_length)
    key = request, operator.white_aliasing, system.region
    store: dict[object, _Kept] | None = operator.last_cached("routes")
    kept = store.get(key) if store else None
    if not can_read(like):
        return system, _survey(system, request, kept.answers if kept else _Answers())

    if kept and (kept.image.dtype, kept.image.device) != (like.dtype, like.device):
        kept = None
    image = kept.image if kept else lasting(lambda: system.noise_images(1))
    response = system.measure(image)
    if not kept or not torch.equal(kept.response, response):
        kept = _Kept(image, response.detach(), _Answers(), None)
    answers = kept.answers
    if response.requires_grad:
        route = _survey(system, request, answers)
    else:
        route = kept.route or lasting(lambda: replace(_survey(system, request, answers), memory={}))
        kept = kept._replace(route=route)
    (store or operator.cached("routes", dict))[key] = kept
    return system, route


def _survey(system: System, request: Request, answers: _Answers) -> Route:
    route, operator = _rows(system, request, answers), system.operator
    # With no answer, a matrix is trusted and a function is not.
    is_matrix = isinstance(getattr(operator, "matrix", None), Tensor)
    if route.orthogonal:
        aliasing, spread = probes.white_in_closed_form, probes.spread_of_gram
        alike = route.gram.numel() == 1
    else:
        aliasing, spread, alike = probes.white_by_iteration, probes.spread_by_probes, False
        if request.may_anneal:  # a choice by response keeps rows together that repeat each other
            a, b = system.respond(system.noise_images(2)).abs().split(1, 1)
            route = replace(route, held=(a < _HELD_OUT * b) * route.freedom)

    def is_even(bar: float) -> bool:
        return alike or answers.ask(
            system, "even", lambda: bool(spread(system, route) < bar), False
        )

    if request.test == "amp":  # the spread of an i.i.d. matrix is ratio / (1 + ratio)
        suits = answers.ask(system, "white", lambda: probes.suits_amp(system, route), is_matrix)
        return replace(route, white=suits, even=is_even(system.ratio / (1 + system.ratio) / 2))
    if request.test == "iid":
        acts = answers.ask(system, "white", lambda: probes.acts_as_iid(system, route), False)
        return replace(route, white=acts)
    white = request.test == "aliasing" and not system.is_stack and operator.white_aliasing
    if white is None:
        white = answers.ask(system, "white", lambda: aliasing(system, route), is_matrix)
    if white:
        return replace(route, white=True, even=min(system.shape) >= _LEAST_SIDE and is_even(_EVEN))

    view = field_of_view(system, route.freedom)
    if answers.ask(system, "cropped", lambda: not view.all(), False):
        route = replace(route, field=view)
    uneven = (spread(system, route) - _SPREAD[0]) / (_SPREAD[1] - _SPREAD[0])
    spare = phase_in(total(route.freedom) / system.unknowns - 1, SPARE_ROWS)
    trust = uneven.clamp(float(operator._readings_overlap), 1).maximum(spare)
    trusted = answers.ask(system, "trusted", lambda: bool(trust.any()), True)
    route = replace(route, trust=trust, trusted=trusted)
    if system.is_stack:  # no filter of one plane suits it
        return route
    nearest = preconditioner.periodic(system, route.row_energy)
    if answers.ask(system, "periodic", lambda: bool(nearest.fits.all()), False):
        return replace(route, preconditioner=nearest)
    mirrored = preconditioner.mirrored(system, route.row_energy, route.freedom)
    if answers.ask(system, "some periodic", lambda: bool(nearest.fits.any()), False):
        return replace(route, preconditioner=preconditioner.Either(nearest, mirrored))
    return replace(route, preconditioner=mirrored)


def _rows(system: System, request: Request, answers: _Answers) -> Route:
    """The rows' energies and freedom: as the operator declares them, or by probes."""
    maps, like, observed = system.maps, system.pixels, system.observed
    planes = torch.eye(system.planes, dtype=like.dtype, device=like.device)[..., None, None]
    ones, one = like.new_ones(1, 1, *system.shape), like.new_ones(1, 1, 1, 1)
    freedom = like.new_ones(1, 1, system.regions, system.rows)
    freedom = freedom if observed is None else freedom * observed  # a copy, which may be kept
    flat = torch.cat([system.measure(plane[None] * ones) for plane in planes], 1)
    orthogonal, learned, filled = maps.gram is not None, maps.learned, _mean(freedom)
    iid_energy = system.operator.centred_row_energy(like.dtype) if request.test == "iid" else None
    if iid_energy is not None:
        energy = gram = iid_energy * one
    elif maps.gram is not None:
        gram = system.per_row(maps.gram) if maps.gram.numel() > 1 else maps.gram * one
        gram = gram if observed is None else gram * observed
        energy = _mean(gram) / filled
        if maps.freedom is not None:
            stated = maps.freedom.expand(*maps.freedom.shape[:-1], system.operator.num_measurements)
            freedom = freedom * system.per_row(stated) / system.parts
    else:
        # Zero-filled measurements have rows that observe nothing, not even noise.
        freedom = (system.measure(system.noise_images(1)) != 0).to(like.dtype)
        response = system.respond(signs((2, system.planes, *system.shape), like))
        energy = gram = _mean(response.square()) / _mean(freedom)

        def diagonals() -> tuple[Tensor, ...]:
            probe = system.noise_rows(2, observed, 1)
            return (system.measure(system.project_back(probe)) * probe).split(1, 1)

        def agree() -> bool:
            first, second = diagonals()
            apart, size = (total(x.square()) for x in (first - second, first))
            return bool((apart < _CROSS_TALK**2 * size).all())

        if request.may_anneal and system.regions == 1 and answers.ask(system, "rows", agree, False):
            gram = diagonals()[0].clamp_min(0)
            energy, orthogonal, learned = _mean(gram) / _mean(freedom), True, gram.requires_grad
    probe = system.noise_rows(1, observed, 2) * freedom.sqrt()
    readings = system.to_readings(system.as_read(flat[:, :1]))
    tables = energy, gram, freedom, probe, flat, readings, filled, one
    return Route(request, *tables, orthogonal, learned, preconditioner.Preconditioner())


def _mean(rows: Tensor) -> Tensor:
    return rows.mean((1, 2, 3), keepdim=True)
