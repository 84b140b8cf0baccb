"""What ``setup.py`` builds and the loader looks for. It imports nothing of the package."""

import hashlib
import platform
from pathlib import Path

FOLDER = Path(__file__).parent / "cpp"


def instruction_sets() -> dict[str, list[str]]:
    """The libraries for this kind of processor, each with its compiler flags; narrowest first."""
    machine = platform.machine().lower()
    if machine in ("x86_64", "amd64"):
        avx2 = ["-mavx2", "-mfma"]
        avx512 = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]
        return {"portable": [], "avx2": avx2, "avx512": avx2 + avx512}
    return {"neon" if machine in ("arm64", "aarch64") else "portable": []}


def sources() -> list[Path]:
    return sorted([*FOLDER.glob("[a-z]*.cpp"), *FOLDER.glob("[a-z]*.h")])


def digest() -> int:
    """64 bits of the sources, which a library carries so that a stale one is recognised."""
    text = b"".join(path.read_bytes() for path in sources())
    return int.from_bytes(hashlib.sha256(text).digest()[:8])
