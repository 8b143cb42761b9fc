"""Compile csrc/ into an extension and into libfastkr. Everything else is in pyproject.toml."""

import os
import sys
from glob import glob
from runpy import run_path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

GCC_FLAGS = ["-O3", "-std=c11", "-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno"]
# Python's own flags ask for debug information, which would make the build half as long again.
GCC_FLAGS += [] if "CFLAGS" in os.environ else ["-g0"]
WARNINGS = ["-Wall", "-Wextra"]
WINDOWS = sys.platform == "win32"
MACOS = sys.platform == "darwin"
HEADERS = sorted(glob("csrc/**/*.h", recursive=True))

NATIVE = Extension(
    "fastkr.backends._native",
    sources=sorted(glob("csrc/*.c")),
    depends=HEADERS,
    extra_compile_args=GCC_FLAGS + WARNINGS,
    libraries=[] if WINDOWS else ["m"],
    py_limited_api=True,
    optional=True,  # with no compiler, Numba does all the work
)
# No module, but a plain shared library. CMakeLists.txt builds it without Python.
LIBRARY = Extension(
    "fastkr.lib.libfastkr",
    sources=sorted(glob("csrc/library/*.c")),
    depends=HEADERS,
    define_macros=[("FASTKR_VERSION", f'"{run_path("fastkr/_version.py")["__version__"]}"')],
    extra_compile_args=[*GCC_FLAGS, *WARNINGS, "-fvisibility=hidden", "-pthread"],
    extra_link_args=["-install_name", "@rpath/libfastkr.dylib"] if MACOS else ["-pthread"],
    libraries=["m"],
    optional=True,
)


class BuildBesideSource(build_ext):
    """Leave a copy in the source too: Python started in a clone imports that, not the install."""

    def run(self) -> None:
        self.force = True  # an earlier build may have had other CFLAGS
        self.parallel = self.parallel or (1 if MACOS else 2)  # there, the linker is changed
        os.makedirs("fastkr/lib", exist_ok=True)
        super().run()
        self.copy_extensions_to_source()

    def get_ext_filename(self, fullname: str) -> str:
        if fullname.endswith("libfastkr"):
            return os.path.join(*fullname.split(".")) + (".dylib" if MACOS else ".so")
        return super().get_ext_filename(fullname)

    def build_extension(self, extension: Extension) -> None:
        if MACOS and extension is LIBRARY:  # nothing can be linked to a bundle
            flags = self.compiler.linker_so
            self.compiler.linker_so = ["-dynamiclib" if f == "-bundle" else f for f in flags]
        super().build_extension(extension)


setup(
    cmdclass={"build_ext": BuildBesideSource},
    ext_modules=[NATIVE] if WINDOWS else [NATIVE, LIBRARY],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
