"""Running a native reader in a second process, where a damaged file cannot end the run.

The HDF5 library follows a file's pointers itself, so nothing can be checked beforehand, and one
wrong byte can crash it or send it round in circles. One process serves all calls until it dies.
"""

import atexit
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# The processor time that a call may take: this much, and a second for each so many bytes of the
# file and values that are read. Waiting for a slow disk does not count.
LEAST_SECONDS = 10.0
_BYTES_PER_SECOND, _VALUES_PER_SECOND = 2**20, 2**22

_turn = threading.Lock()


def isolated(read: Callable[..., T], path: Path, *arguments: Any, values: int = 0) -> T:
    """``read(path, *arguments)``, which loads so many ``values``. All must survive pickling."""
    seconds = LEAST_SECONDS + path.stat().st_size / _BYTES_PER_SECOND + values / _VALUES_PER_SECOND
    with _turn:
        if _reader(os.getpid()).poll() is not None:
            _reader.cache_clear()
        process = _reader(os.getpid())
        assert process.stdin and process.stdout
        try:
            pickle.dump((seconds, read, (path.absolute(), *arguments)), process.stdin)
            process.stdin.flush()
            result, error = pickle.load(process.stdout)
        except BaseException as failure:  # half an answer would spoil the next call
            _stop(process)
            if not isinstance(failure, EOFError | BrokenPipeError | pickle.UnpicklingError):
                raise
            raise ValueError(
                "damaged, or too large for the memory: its reader crashed or got stuck. "
                "Copy or save it again"
            ) from None
    if error:
        raise error
    return result  # type: ignore[no-any-return]


def serve() -> None:
    """The second process. It ends when the first closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer
    calls = os.fdopen(0, "rb")
    while calls.peek(1):
        seconds, read, arguments = pickle.load(calls)
        answer: tuple[Any, Exception | None]
        _die_after(seconds)
        try:
            answer = read(*arguments), None
        except Exception as error:
            answer = None, error
        _die_after(0)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        del answer


def _die_after(seconds: float) -> None:
    """Zero cancels it. Neither way needs the interpreter, which native code may never let run."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif seconds:
        faulthandler.dump_traceback_later(seconds, exit=True)
    else:
        faulthandler.cancel_dump_traceback_later()


@cache
def _reader(owner: int) -> subprocess.Popen[bytes]:
    """That of the process ``owner``: a forked one must not share its parent's."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    atexit.register(lambda: _stop(process) if os.getpid() == owner else None)
    return process


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(BrokenPipeError), process:
        pass
