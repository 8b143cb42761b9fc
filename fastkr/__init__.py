"""Fast CT reconstruction by reproducing kernels."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from fastkr._version import __version__

if _TYPE_CHECKING:
    from fastkr.api.arrays import gram, reconstruct
    from fastkr.api.filtered import fbp
    from fastkr.api.projector import Projector
    from fastkr.api.tomopy import tomopy_algorithm
    from fastkr.backends.runtime.library import get_include, get_library
    from fastkr.backends.runtime.threads import get_num_threads, set_num_threads
    from fastkr.comparison.run import compare
    from fastkr.core.fit import Fit
    from fastkr.core.plan import Plan
    from fastkr.core.stream import Stream
    from fastkr.geometry.cone import ConeBeam
    from fastkr.geometry.fan import FanBeam
    from fastkr.geometry.parallel import ParallelBeam
    from fastkr.geometry.views import Views
    from fastkr.kernels.gaussian import Gaussian
    from fastkr.kernels.normal import bivariate_normal_cdf
    from fastkr.live.session import Live
    from fastkr.tuning.choice import tune

__all__ = [
    "ConeBeam",
    "FanBeam",
    "Fit",
    "Gaussian",
    "Live",
    "ParallelBeam",
    "Plan",
    "Projector",
    "Stream",
    "Views",
    "__version__",
    "bivariate_normal_cdf",
    "compare",
    "fbp",
    "get_include",
    "get_library",
    "get_num_threads",
    "gram",
    "reconstruct",
    "set_num_threads",
    "tomopy_algorithm",
    "tune",
]

# Names load on first use, since importing NumPy or SciPy would start BLAS threads.
_HOMES = {
    "ConeBeam": "geometry.cone",
    "FanBeam": "geometry.fan",
    "Fit": "core.fit",
    "Gaussian": "kernels.gaussian",
    "Live": "live.session",
    "ParallelBeam": "geometry.parallel",
    "Plan": "core.plan",
    "Projector": "api.projector",
    "Stream": "core.stream",
    "Views": "geometry.views",
    "bivariate_normal_cdf": "kernels.normal",
    "compare": "comparison.run",
    "fbp": "api.filtered",
    "get_include": "backends.runtime.library",
    "get_library": "backends.runtime.library",
    "get_num_threads": "backends.runtime.threads",
    "gram": "api.arrays",
    "reconstruct": "api.arrays",
    "set_num_threads": "backends.runtime.threads",
    "tomopy_algorithm": "api.tomopy",
    "tune": "tuning.choice",
}
_SUBMODULES = ("diagnostics", "edges", "io", "kernels", "phantoms", "prep", "volume")


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _import_module(f"fastkr.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'fastkr' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"fastkr.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES])
