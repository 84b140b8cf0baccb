import csv
import errno
import io
import os
import threading

import pytest

from torch_turboamp.io.output.folder import OutputFolder
from torch_turboamp.io.output.report import Row, encode_report


def opened(root, inputs=(), **options):
    folder = OutputFolder(root, "test", **options)
    folder.open(inputs)
    folder.close()
    return folder


def test_only_the_same_key_and_bytes_count_as_finished(tmp_path):
    opened(tmp_path).commit({"a": b"one"}, "key", details=[1])
    assert opened(tmp_path).finished("a", "key").details == [1]
    with pytest.raises(ValueError, match="--overwrite"):
        opened(tmp_path).finished("a", "other")
    (tmp_path / "a").write_bytes(b"edited")
    with pytest.raises(ValueError, match="--overwrite"):
        opened(tmp_path).finished("a", "key")
    assert opened(tmp_path, overwrite=True).finished("a", "key") is None


def test_a_crash_while_replacing_keeps_the_old_file(tmp_path, monkeypatch):
    opened(tmp_path).commit({"a": b"old"}, "old")

    def crash(*paths):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", crash)
        opened(tmp_path).commit({"a": b"new"}, "new")
    assert (tmp_path / "a").read_bytes() == b"old"
    assert opened(tmp_path, overwrite=True).finished("a", "new") is None
    assert opened(tmp_path).finished("a", "old")


def test_a_torn_journal_line_is_ignored(tmp_path):
    opened(tmp_path).commit({"a": b"one"}, "key")
    (journal,) = (tmp_path / ".turboamp").glob("*.jsonl")
    journal.write_bytes(journal.read_bytes() + b'{"version": 1, "ke')
    assert opened(tmp_path).finished("a", "key")


def test_an_input_is_safe_under_any_name(tmp_path):
    (tmp_path / "a").write_bytes(b"data")
    (tmp_path / "link").symlink_to(tmp_path / "a")
    with pytest.raises(ValueError, match="replace an input"):
        opened(tmp_path, [tmp_path / "link"], overwrite=True).finished("a", "key")


def test_report_keeps_names_as_text():
    risky = ["=1+1.npz", "+a.npz", "-a.npz", "@a.npz", " =a.npz", "007", "1-2", "1e5"]
    plain = ["a.npz", 'b,"c".npz', "細胞.npz"]
    data = encode_report(Row(name, psnr_db=-1.5) for name in risky + plain)
    rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))
    assert [row["input"] for row in rows] == [f"'{name}" for name in risky] + plain
    assert rows[0]["psnr_db"] == "-1.5"
    assert data.startswith(b"\xef\xbb\xbf")


def test_a_second_run_waits_and_then_sees_the_work_of_the_first(tmp_path):
    first, told, seen = OutputFolder(tmp_path, "test"), threading.Event(), []
    second = OutputFolder(tmp_path, "test", tell=lambda message: told.set())
    first.open([])

    def run():
        second.open([])
        seen.append(second.finished("a", "key"))
        second.close()

    thread = threading.Thread(target=run)
    thread.start()
    assert told.wait(60) and not seen
    first.commit({"a": b"one"}, "key", details=[1])
    first.close()
    thread.join()
    assert seen[0].details == [1]


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_killed_run_resumes_where_files_cannot_be_locked(tmp_path, monkeypatch, code):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    told = []

    def tell(message):
        assert "cannot be locked" in message  # and no wait for a run that is gone
        told.append(message)

    killed = OutputFolder(tmp_path, "test", tell=tell)
    killed.open([])
    killed.commit({"a": b"one"}, "key")
    (tmp_path / ".turboamp" / "lock").write_text("4711\nanother-node\n")
    assert opened(tmp_path, tell=tell).finished("a", "key")
    assert len(told) == 2
