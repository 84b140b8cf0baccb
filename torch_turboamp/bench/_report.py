"""What a comparison found, and the forms in which it is given out."""

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from torch_turboamp._limits import dimensions
from torch_turboamp.bench._latex import latex
from torch_turboamp.bench._markdown import markdown
from torch_turboamp.bench._records import FORMAT_VERSION, Case, Record
from torch_turboamp.bench._summary import QUALITIES, tables


@dataclass
class Report:
    """``records`` has an entry per case, method and image; ``failures`` says what did not run.

    ``against`` is the method that the others are tested against, or ``None`` for the first.
    """

    seed: int
    records: list[Record] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    reused: int = 0
    against: str | None = None
    higher_is_better: dict[str, bool | None] | None = None  # By the name of the user's metric.

    def summary(self) -> list[dict[str, Any]]:
        """A row of means for each case and method.

        A score such as ``psnr`` comes with ``psnr_ci``, half its 95% confidence interval. Its
        paired comparison is in ``psnr_difference``, ``psnr_difference_ci``, ``psnr_p`` (t-test)
        and ``psnr_wilcoxon_p``.

        Where a method ran on fewer images, every method that covers those has a row for them too.
        """
        return [
            {**case._asdict(), **row}
            for case, rows in tables(self.records, self.against)
            for row in rows
        ]

    def to_markdown(self) -> str:
        """The tables that the command prints."""
        return markdown(self.seed, self.records, tables(self.records, self.against), self.failures)

    def to_latex(
        self, columns: Sequence[str] | None = None, *, intervals: bool = True, wide: bool = False
    ) -> str:
        """A ``tabular`` for the booktabs package, with the best scores in bold.

        Args:
            columns: of ``"psnr"``, ``"ssim"``, ``"nmse_db"``, your metrics, ``"p"`` (the paired
                t-test on PSNR), ``"parameters"``, ``"flops"``, ``"product_flops"`` and
                ``"seconds"``.
            intervals: follow each score with half its 95% confidence interval.
            wide: set the cases side by side, not one below the other.
        """
        found = tables(self.records, self.against)
        return latex(found, self.higher_is_better or {}, self.failures, columns, intervals, wide)

    def to_csv(self) -> str:
        """A row for each case, method and image, with numbers in full precision."""
        rows = [_flat(record) for record in self.records]
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(_inert, rows[0] if rows else (*Case._fields, "method", "image")))
        writer.writerows(map(_inert, row.values()) for row in rows)
        return text.getvalue()

    def to_json(self) -> str:
        """The summary, the failures and every record."""
        return json_text(
            seed=self.seed,
            summary=self.summary(),
            failures=self.failures,
            records=[_fields(record) for record in self.records],
        )


def json_text(**content: Any) -> str:
    """Strict, versioned JSON: null stands for NaN."""
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
    return json.dumps({"version": FORMAT_VERSION, **plain}, indent=1) + "\n"


def _fields(record: Record) -> dict[str, Any]:
    return {
        **record.case._asdict(),
        "method": record.method,
        "image": record.image,
        **{name: record.value(name) for name in (*QUALITIES, *(record.metrics or ()))},
        **asdict(record.scores),
        "tuned": record.tuned,
        "file": record.file,
        "key": record.key,
    }


def _flat(record: Record) -> dict[str, Any]:
    """No noise is an infinite SNR here, since an empty cell drops out of a grouping."""
    row = _fields(record)
    return row | {
        "snr_db": math.inf if record.case.snr_db is None else record.case.snr_db,
        "tuned": " ".join(f"{key}={value}" for key, value in record.tuned.items()),
        "uncounted": " ".join(record.scores.uncounted or ()),
        "shape": dimensions(record.scores.shape),
    }


def _inert(cell: Any) -> Any:
    """A spreadsheet would run such text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith((*"=+-@",)) else cell
