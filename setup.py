"""Builds the compiled kernels: a plain shared library for each instruction set.

They link against neither Python nor torch. If they fail to build, the install goes on without them.
"""

import os
import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = runpy.run_path("torch_turboamp/kernels/_sources.py")
FILES = [path.as_posix() for path in KERNELS["sources"]()]
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-wrapv", "-fno-math-errno", "-ffp-contract=fast"]
# For both the compiler and the linker, after all other flags.
EXTRA = ["-pthread", *os.environ.get("TURBOAMP_BUILD_FLAGS", "").split()]


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        # The libraries' object files have the same names, and an earlier build may be stale.
        self.parallel = None
        for extension in self.extensions:
            Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
        super().build_extensions()


setup(
    ext_modules=[
        Extension(
            f"torch_turboamp.kernels.cpp.{name}",
            [file for file in FILES if file.endswith(".cpp")],
            depends=FILES,
            define_macros=[("SOURCE_DIGEST", f"{KERNELS['digest']()}u")],
            extra_compile_args=[*FLAGS, "-fvisibility=hidden", *flags, *EXTRA],
            extra_link_args=EXTRA,
            optional=True,
            py_limited_api=True,
        )
        for name, flags in KERNELS["instruction_sets"]().items()
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
