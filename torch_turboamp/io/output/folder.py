"""An output folder that writes atomically, overwrites nothing by accident and resumes.

Before a file appears, a line in a journal records its digest and a key for the input and settings
that made it. A file is finished work exactly when its bytes match such a line, so a kill at any
moment leaves nothing that could be mistaken. Each process appends to a journal of its own.

Runs take turns: one holds the folder's lock from reading the journals to its last file. The system
lets go of the lock when its process dies. Where a file system has no locks, a run goes without: a
marker file in their place would outlive a killed run, and bar it from resuming.
"""

import errno
import hashlib
import json
import os
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

_STATE = ".turboamp"
_JOURNAL_VERSION = 1
_ABANDONED_AFTER_SECONDS = 3600
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class Record(NamedTuple):
    digest: str
    key: str
    details: Any


def digest_of(*parts: object) -> str:
    """Of bytes and of anything that JSON can hold."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else json.dumps(part).encode())
    return digest.hexdigest()[:32]


def raise_if_disk_full(error: Exception) -> None:
    """No later file could be written either, so this ends the run."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        raise OSError(f"{error.strerror}: free some, then run the command again to resume")


class OutputFolder:
    """``tell`` hears why a run has to wait. Close the folder when the run ends."""

    def __init__(
        self,
        root: Path,
        command: str,
        *,
        overwrite: bool = False,
        tell: Callable[[str], None] = lambda message: None,
    ) -> None:
        if root.exists() and not root.is_dir():
            raise ValueError(f"{root} is a file: -o takes a folder")
        self.root = root
        self._overwrite = overwrite
        self._state = root / _STATE
        self._journal = self._state / f"{command}-{time.time_ns()}-{uuid.uuid4().hex[:8]}.jsonl"
        self._inputs: set[tuple[int, int]] = set()
        self._records: dict[str, list[Record]] = defaultdict(list)
        self._command, self._tell = command, tell
        self._lock, self._has_turn = FileLock(self._state / "lock", fallback_to_soft=False), False

    def wait_for_turn(self) -> None:
        """Take the lock and read the journals, if any run has been here. This creates no folder."""
        if self._has_turn or not self._state.is_dir():
            return
        if not os.access(self.root, os.W_OK):
            raise PermissionError(f"{self.root}: the folder is read-only, choose another with -o")
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            self._tell(f"another run is writing to {self.root}: waiting for it to end")
            self._lock.acquire()
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            self._tell(f"{self.root} cannot be locked: start no other run into it meanwhile")
        self._has_turn = True
        for journal in sorted(self._state.glob(f"{self._command}-*.jsonl")):
            self._read(journal)

    def close(self) -> None:
        self._lock.release()

    def open(self, inputs: Iterable[Path]) -> None:
        """Create the folder, and mark ``inputs`` as never to be replaced."""
        self._state.mkdir(parents=True, exist_ok=True)
        self.wait_for_turn()
        for path in inputs:
            with suppress(OSError):
                self._inputs.add(_identity(path))
        for part in self._state.glob("*.part"):
            with suppress(OSError):
                if time.time() - part.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                    part.unlink()

    def owns(self, path: Path) -> bool:
        """Whether an earlier run wrote this file, which is then no input."""
        if not self._records:
            return False
        name = Path(os.path.realpath(path))
        root = self.root.resolve()
        return name.is_relative_to(root) and bool(self._record(name.relative_to(root).as_posix()))

    def finished(self, name: str, key: str) -> Record | None:
        """The record of a file already made for ``key``, or None if it has to be written.

        Raises ValueError if writing it would destroy something else.
        """
        record = self._record(name, key)
        self.check_replaceable(name, ours=record is not None)
        return record

    def check_replaceable(self, name: str, *, ours: bool = False) -> None:
        path = self.root / name
        if not os.path.exists(path):
            return
        if _identity(path) in self._inputs:
            raise ValueError(f"writing {path} would replace an input: choose another folder")
        if not (ours or self._overwrite):
            raise ValueError(
                f"{path} exists, and is not the result of this input and these settings: "
                "pass --overwrite, or choose another folder"
            )

    def earlier(self, skip: Iterable[str]) -> Iterator[Record]:
        """The records of the intact files from earlier runs, other than ``skip``."""
        for name in sorted(self._records.keys() - set(skip)):
            if record := self._record(name):
                yield record

    def commit(self, files: Mapping[str, bytes], key: str, details: Any = None) -> None:
        """Record the files, then write them. ``details`` stay with the first, which comes last."""
        digests = {name: digest_of(data) for name, data in files.items()}
        entry = {"version": _JOURNAL_VERSION, "key": key, "files": digests, "details": details}
        # Closing it survives a kill. A line lost to a power cut only leaves its file protected.
        with self._journal.open("ab") as journal:
            journal.write(json.dumps(entry).encode() + b"\n")
        for name in reversed(list(files)):
            self.write(name, files[name])

    def write(self, name: str, data: bytes) -> None:
        path, part = self.root / name, self._state / f"{uuid.uuid4().hex}.part"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write(part, data)
            os.replace(part, path)
        finally:
            part.unlink(missing_ok=True)

    def _record(self, name: str, key: str | None = None) -> Record | None:
        records = [r for r in self._records.get(name, ()) if key in (None, r.key)]
        if not records or not os.path.isfile(self.root / name):
            return None
        digest = digest_of((self.root / name).read_bytes())
        return next((record for record in reversed(records) if record.digest == digest), None)

    def _read(self, journal: Path) -> None:
        with journal.open("rb") as lines:
            for line in lines:
                with suppress(
                    ValueError, LookupError, TypeError, AttributeError
                ):  # a line may be cut
                    entry = json.loads(line)
                    if entry["version"] == _JOURNAL_VERSION:
                        for index, (name, digest) in enumerate(entry["files"].items()):
                            details = None if index else entry["details"]
                            self._records[name].append(Record(digest, entry["key"], details))


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _write(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
