"""The results from which a run resumes."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_turboamp.bench._records import FORMAT_VERSION, Scores, as_array


class Journal:
    """Scores and estimates by key, written as they come. With no folder, they stay in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.scores: dict[str, Scores] = {}
        self._estimates: dict[str, Tensor] = {}
        self._folder = folder
        if folder is None:
            return
        (folder / "images").mkdir(parents=True, exist_ok=True)
        self._path = folder / "journal.jsonl"
        for line in self._path.read_text().splitlines() if self._path.exists() else ():
            try:
                entry = json.loads(line)
            except json.JSONDecodeError:  # Cut short by a kill: that image is solved again.
                continue
            if entry["version"] != FORMAT_VERSION:
                raise ValueError(
                    f"{self._path} has format version {entry['version']}, and this release reads "
                    f"version {FORMAT_VERSION}: choose another output folder"
                )
            self.scores[entry["key"]] = Scores(**entry["scores"])

    def add(self, key: str, scores: Scores, estimate: Tensor | None = None) -> None:
        """With no estimate, the scores of an earlier one are amended."""
        self.scores[key] = scores
        if self._folder is None:
            if estimate is not None:
                self._estimates[key] = estimate.clone()
            return
        if estimate is not None:
            np.save(self._file(key), as_array(estimate))
        entry = {"version": FORMAT_VERSION, "key": key, "scores": asdict(scores)}
        with self._path.open("a") as file:
            file.write("\n" + json.dumps(entry))  # Never continues a line that was cut short.

    def is_whole(self, key: str) -> bool:
        """Whether both the scores and the estimate are there."""
        return key in self.scores and (
            key in self._estimates if self._folder is None else self._file(key).exists()
        )

    def estimate(self, key: str) -> Tensor | None:
        """None if it was dropped, deleted or cut short."""
        if self._folder is None:
            return self._estimates.get(key)
        try:
            return torch.from_numpy(np.load(self._file(key)))
        except (FileNotFoundError, ValueError, EOFError):
            return None

    def drop_estimate(self, key: str) -> None:
        self._estimates.pop(key, None)
        if self._folder is not None:
            self._file(key).unlink(missing_ok=True)

    def release_memory(self) -> None:
        self._estimates.clear()

    def _file(self, key: str) -> Path:
        return self._path.with_name("images") / f"{key}.npy"
