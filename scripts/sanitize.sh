#!/usr/bin/env bash
# Builds a copy of the kernels with GCC's address and undefined-behaviour sanitizers, and runs their
# tests on it. The arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
python="${PYTHON:-$PWD/.venv/bin/python}"
copy="$(mktemp -d)"
trap 'rm -rf "$copy"' EXIT
cp -r README.md pyproject.toml setup.py torch_turboamp tests "$copy"
cd "$copy"
rm -f torch_turboamp/kernels/cpp/*.so

TURBOAMP_BUILD_FLAGS="-Og -g1 -fsanitize=address,undefined -fno-sanitize-recover=all" \
    CC=gcc CXX=g++ "$python" setup.py --quiet build_ext --inplace
# Python was built without the sanitizer's runtime, which must come first and find C++'s.
LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 CI=true OMP_NUM_THREADS=1 PYTHONPATH="$copy" \
    "$python" -m pytest --capture=sys tests/kernels/test_{equality,guards}.py "$@"
