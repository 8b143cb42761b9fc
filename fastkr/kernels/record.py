"""Kernels from the JSON data of a saved plan."""

from typing import Any

from fastkr.kernels.base import Kernel
from fastkr.kernels.coupling import Coupling
from fastkr.kernels.gaussian import Gaussian, GaussianSum
from fastkr.kernels.matern import Matern
from fastkr.kernels.spectral import FourierBessel, Zernike

_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Gaussian, GaussianSum, Matern, Zernike, FourierBessel)
}


def kernel_from_record(record: dict[str, Any]) -> Kernel:
    """The inverse of `Kernel.record`. Anything else raises ValueError."""
    try:
        arguments = dict(record)
        coupling = arguments.pop("coupling", None)
        kernel = _KINDS[arguments.pop("kind")](**arguments)
        return kernel if coupling is None else kernel.with_coupling(Coupling(**coupling))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the saved kernel {record!r} is damaged or unknown: {error}") from error
