"""A seeded search for silent failures, over operators, ratios, noise, images and bad data."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from torch_turboamp import Status
from torch_turboamp.bench import _faults, _scenes
from torch_turboamp.bench._compare import compare
from torch_turboamp.bench._markdown import markdown_table
from torch_turboamp.bench._methods import parse_methods
from torch_turboamp.bench._records import Record
from torch_turboamp.bench._samples import awkward_images
from torch_turboamp.bench._solvers import PRESETS
from torch_turboamp.bench._summary import grouped

OPERATORS = (
    *("gaussian", "binary", "signs", "dct"),
    *(f"hadamard,ordering={name}" for name in ("random", "sequency", "zigzag", "cake")),
    *("block,block_size=16", "fourier", "mask"),
    *("multicoil", "ct", "downsample", "blur", "box-blur", "lensless", "snapshot,planes=4"),
)
RATIOS = (0.01, 0.05, 0.25, 0.6, 1.0)
SNR_DB = (None, 30.0, 10.0)
MARGIN_DB = 1.0  # "Clearly worse": more error than the minimum-norm solution by this much,
FLOOR_DB = -60.0  # unless the NMSE is below this, where only rounding tells them apart.
OVERCONFIDENT_DB = -10.0  # The predicted error over the true one.
MOST_FALSE_ALARMS = 0.01
FAULT_RATIO, FAULT_IMAGES = 0.4, ("camera", "aero", "saturated")

_ALARMS = {status.name.lower() for status in Status if status.is_failure}
_SOUND = tuple(status.name.lower() for status in _faults.SOUND)


@dataclass
class Sweep:
    """``rows`` has one for each reconstruction; its ``kind`` says what is amiss, if anything."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def run(
        self,
        methods: Sequence[str],
        side: int,
        seed: int,
        device: torch.device,
        operators: Sequence[str] | None = None,
        ratios: Sequence[float] | None = None,
        snr_db: Sequence[float | None] | None = None,
    ) -> None:
        images, operators = awkward_images(side, seed), operators or OPERATORS
        report = compare(
            images,
            list(dict.fromkeys(["min-norm", *methods])),
            operators,
            ratios=ratios or RATIOS,
            snr_db=snr_db or SNR_DB,
            seed=seed,
            device=device,
            progress=True,
        )
        presets = [method for method in parse_methods(methods) if method.name in PRESETS]
        scenes = {name: images[name] for name in FAULT_IMAGES}
        bad = _faults.trials(
            scenes, presets, operators if presets else (), FAULT_RATIO, seed, device
        )
        drawn = _scenes.trials(side, presets, operators, seed, device) if presets else ()
        rows = *_sound_rows(report.records), *map(_judged, drawn), *bad
        self.rows += [row | {"seed": seed} for row in rows]
        self.errors += report.failures

    @property
    def findings(self) -> list[dict[str, Any]]:
        return [row for row in self.rows if row["kind"]]

    @property
    def false_alarms(self) -> float:
        """Their share of the reconstructions from sound data."""
        sound = [row for row in self.rows if "min_norm_nmse_db" in row]
        return sum(row["kind"] == "false alarm" for row in sound) / max(1, len(sound))

    @property
    def failed(self) -> bool:
        silent = any(row["silent"] for row in self.rows)
        return silent or bool(self.errors) or self.false_alarms >= MOST_FALSE_ALARMS

    def to_markdown(self) -> str:
        silent = [row for row in self.findings if row["silent"]]
        reported = [row for row in self.findings if not row["silent"]]
        counts = Counter(row["kind"] for row in reported)
        tally = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        parts = [
            f"{len(self.rows)} reconstructions: {len(silent)} silent failures, "
            f"{self.false_alarms:.2%} false alarms, {len(self.errors)} errors.",
            f"Poor means an NMSE above {FLOOR_DB:g} dB, and more than {MARGIN_DB:g} dB above that "
            "of the minimum-norm solution. Overconfident means a predicted error "
            f"{-OVERCONFIDENT_DB:g} dB below the true one. For bad data, the reference is the "
            "result from sound data.",
            f"Reported by the status: {tally or 'none'}.",
        ]
        header = ["kind", "case", "seed", "image", "method", "NMSE (dB)", "reference", "status"]
        for title, rows in (("Silent failures", silent), ("Reported by the status", reported)):
            if rows:
                parts += [f"## {title}", markdown_table(header, [_cells(row) for row in rows])]
        if self.errors:
            parts += ["## Errors", "\n".join(f"- {line}" for line in self.errors)]
        return "\n\n".join(parts) + "\n"


def _sound_rows(every: list[Record]) -> Iterator[dict[str, Any]]:
    for records in grouped(every, lambda r: (r.case, r.image)).values():
        reference = next((r.scores.nmse_db for r in records if r.method == "min-norm"), math.nan)
        for record in records:
            # White noise about a mean is also what any image gives in a wrong pixel order.
            white = record.image == "noise" or (record.image == "flat" and bool(record.case.snr_db))
            row = {
                "case": str(record.case),
                "image": record.image,
                "method": record.method,
                "nmse_db": record.scores.nmse_db,
                "min_norm_nmse_db": reference,
                "mse_prediction_db": record.scores.mse_prediction_db,
                "status": record.scores.status,
            }
            row = _judged(row, white)
            if record.method != "min-norm" or row["kind"]:
                yield row


def _judged(row: dict[str, Any], white: bool = False) -> dict[str, Any]:
    error, kind = row["nmse_db"], None
    if math.isnan(error):
        kind = "NaN"
    elif error > max(row["min_norm_nmse_db"] + MARGIN_DB, FLOOR_DB):
        kind = "poor"
    elif row["status"] in _ALARMS:
        kind = "white noise" if white else "false alarm"
    elif (row["mse_prediction_db"] or 0) < OVERCONFIDENT_DB and error > FLOOR_DB:
        kind = "overconfident"
    silent = kind == "NaN" or (bool(kind) and row["status"] in (None, *_SOUND))
    return row | {"kind": kind, "silent": silent}


def _cells(row: dict[str, Any]) -> list[str]:
    names = [str(row[key]) for key in ("kind", "case", "seed", "image", "method")]
    errors = row["nmse_db"], row.get("min_norm_nmse_db", row.get("reference_nmse_db"))
    return [*names, *(f"{error:.1f}" for error in errors), row["status"] or ""]
