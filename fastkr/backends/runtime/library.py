"""Where an install keeps libfastkr, for programs that have no Python."""

import sys
from pathlib import Path

_PACKAGE = Path(__file__).absolute().parents[2]


def get_include() -> str:
    """The folder that holds ``fastkr.h``."""
    return str(_PACKAGE / "include")


def get_library() -> str:
    """The file of libfastkr, the shared library that applies what `Plan.export` writes."""
    path = _PACKAGE / "lib" / ("libfastkr.dylib" if sys.platform == "darwin" else "libfastkr.so")
    if not path.is_file():
        raise FileNotFoundError(
            f"this install of fastkr has no {path.name}: install it again with GCC or clang, on "
            "Linux or macOS, or build the library with CMake"
        )
    return str(path)
