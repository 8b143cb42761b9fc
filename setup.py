"""Compile csrc/ into one extension. Everything else is in pyproject.toml."""

import sys
from glob import glob

from setuptools import Extension, setup

GCC_FLAGS = ["-O3", "-std=c11", "-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno"]
WARNINGS = ["-Wall", "-Wextra"]
WINDOWS = sys.platform == "win32"

setup(
    ext_modules=[
        Extension(
            "fastkr.backends._native",
            sources=sorted(glob("csrc/*.c")),
            depends=sorted(glob("csrc/*.h")),
            extra_compile_args=["/O2", "/std:c11"] if WINDOWS else GCC_FLAGS + WARNINGS,
            libraries=[] if WINDOWS else ["m"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
