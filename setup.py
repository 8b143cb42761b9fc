"""Compile csrc/ into one extension. Everything else is in pyproject.toml."""

import os
import sys
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

GCC_FLAGS = ["-O3", "-std=c11", "-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno"]
# Python's own flags ask for debug information, which would make the build half as long again.
GCC_FLAGS += [] if "CFLAGS" in os.environ else ["-g0"]
WARNINGS = ["-Wall", "-Wextra"]
WINDOWS = sys.platform == "win32"


class BuildBesideSource(build_ext):
    """Leave a copy in the source too: Python started in a clone imports that, not the install."""

    def run(self) -> None:
        self.force = True  # an earlier build may have had other CFLAGS
        super().run()
        self.copy_extensions_to_source()


setup(
    cmdclass={"build_ext": BuildBesideSource},
    ext_modules=[
        Extension(
            "fastkr.backends._native",
            sources=sorted(glob("csrc/*.c")),
            depends=sorted(glob("csrc/**/*.h", recursive=True)),
            extra_compile_args=GCC_FLAGS + WARNINGS,
            libraries=[] if WINDOWS else ["m"],
            py_limited_api=True,
            optional=True,  # with no compiler, Numba does all the work
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
