#!/usr/bin/env bash
# Makes .venv with pip and installs the project into it. Usage: scripts/setup.sh [EXTRA]
set -euo pipefail
cd "$(dirname "$0")/.."
target=".${1:+[$1]}"
stamp=".venv/installed${1:+-$1}"

if [ ! -x .venv/bin/python ]; then
    "${PYTHON:-python3}" -m venv .venv
fi
# The kernels are built at install time, so a change to them needs another install.
sources() { cat pyproject.toml setup.py torch_turboamp/kernels/{_sources.py,cpp/*.cpp,cpp/*.h}; }
if ! sources | cmp -s - "$stamp"; then
    .venv/bin/python -m pip install --editable "$target"
    sources > "$stamp"
fi
