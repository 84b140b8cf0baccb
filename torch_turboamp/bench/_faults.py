"""Bad data, as instruments make it: each fault must be mended, or reported by the status."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp import Status
from torch_turboamp.bench._methods import Method
from torch_turboamp.bench._sensing import parse_operators
from torch_turboamp.bench._solvers import worst_status
from torch_turboamp.bench.metrics import nmse_db
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.operators import Operator

SNR_DB = 60.0
# A fault has spoiled an image if it has doubled the error, and that is above this NMSE.
SPOILED_DB, VISIBLE_DB = 3.0, -30.0
# The statuses that say that the image can be trusted.
SOUND = Status.CONVERGED, Status.OUTLIERS_REMOVED


class Bench(NamedTuple):
    """What a fault is made from."""

    x: Tensor
    y: Tensor
    op: Operator
    other: Operator  # from another seed
    random: torch.Generator

    def with_three_readings(self, value: Tensor | float) -> Tensor:
        chosen = torch.randperm(self.y.shape[-1], generator=self.random) < 3
        return torch.where(chosen.to(self.y.device), value, self.y)

    def scrambled(self) -> Tensor:
        order = torch.randperm(self.x[0, 0].numel(), generator=self.random)
        return self.op(self.x.flatten(2)[..., order].view_as(self.x))


_RANDOM = ("gaussian", "binary", "signs", "dct", "hadamard,ordering=random", "block")
_ORDERED = ("hadamard", "fourier")
_REDUNDANT = ("multicoil", "ct", "blur", "box-blur", "lensless")

# Each fault, and the operators under which the data can show it. Under the others it gives the
# exact readings of another plausible image: a late blur is a shifted scene, and a saturated pixel
# under a mask is a bright one.
FAULTS: dict[str, tuple[Callable[[Bench], Tensor], tuple[str, ...]]] = {
    "other patterns": (lambda b: b.other(b.x), _RANDOM),
    "late trigger": (lambda b: b.y.roll(1, -1), (*_RANDOM, *_ORDERED)),
    "wrong pixel order": (Bench.scrambled, (*_RANDOM, "hadamard", "mask")),
    "offset": (lambda b: b.y + b.y.abs().mean(-1, keepdim=True), ("",)),
    "saturated readings": (
        lambda b: b.with_three_readings(3 * b.y.abs().amax(-1, keepdim=True)),
        (*_RANDOM, *_ORDERED, *_REDUNDANT),
    ),
    "dropped readings": (lambda b: b.with_three_readings(0.0), (*_RANDOM, *_REDUNDANT)),
}


@torch.no_grad()
def trials(
    images: Mapping[str, Tensor],
    methods: Sequence[Method],
    operators: Sequence[str],
    ratio: float,
    seed: int,
    device: torch.device,
) -> Iterator[dict[str, Any]]:
    """A row for each operator, method, fault and image. Brightness is left out of the error."""
    for name in operators:
        sensing, other = (parse_operators([name], [ratio], None, s)[0] for s in (seed, seed ^ 1))
        x = torch.stack([sensing.scene(image) for image in images.values()]).to(device)
        shape = sensing.shape(next(iter(images.values())))
        op, random = sensing.build(shape).to(device), torch.Generator().manual_seed(seed)
        y, variance = add_noise(op(x), SNR_DB, seed)
        bench = Bench(x, y, op, other.build(shape).to(device), random)
        for method in methods:
            solver = method.build(op, method.spec, device)
            clean = _error(solver(y, variance).image, x)
            for fault, (spoil, shown_under) in FAULTS.items():
                if not name.startswith(shown_under):
                    continue
                outcome = solver(spoil(bench), variance)
                assert outcome.status is not None
                errors = _error(outcome.image, x)
                for index, image in enumerate(images):
                    status = worst_status(outcome.status[index])
                    spoiled = not errors[index] < max(clean[index] + SPOILED_DB, VISIBLE_DB)
                    yield {
                        "case": f"{sensing.label}, {fault}",
                        "image": image,
                        "method": method.label,
                        "nmse_db": errors[index],
                        "reference_nmse_db": clean[index],
                        "status": status.name.lower(),
                        "kind": "bad data" if spoiled else None,
                        "silent": spoiled and (math.isnan(errors[index]) or status in SOUND),
                    }


def _error(estimate: Tensor, truth: Tensor) -> list[float]:
    brighter = (truth - estimate).mean((-2, -1), keepdim=True)
    return nmse_db(estimate + brighter, truth).tolist()
