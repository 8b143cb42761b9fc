"""The bivariate normal CDF."""

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import one_of, real_array
from fastkr.backends.gaussian import CDF_METHODS
from fastkr.backends.runtime import native
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import parallel_slices


def bivariate_normal_cdf(
    a: ArrayLike, b: ArrayLike, rho: ArrayLike, method: str = "exact"
) -> np.ndarray | np.float64:
    """P(X ≤ a and Y ≤ b) for standard normal X and Y with correlation `rho`.

    Parameters
    ----------
    a, b : array_like
        Upper limits, in standard deviations. They may be infinite. NaN gives NaN.
    rho : array_like
        Correlations from −1 to 1, both included. The three arguments broadcast together.
    method : {"exact", "tsay-ke"}
        "exact" is within 1e-14. "tsay-ke" is the paper's closed form, within about 1e-3.

    Returns
    -------
    numpy.ndarray or numpy.float64
        float64 probabilities of the broadcast shape; a scalar if all three are scalars.
    """
    code = CDF_METHODS.index(one_of(method, "method", CDF_METHODS))
    given = real_array(a, "a"), real_array(b, "b"), real_array(rho, "rho")
    outside = given[2][~(np.abs(given[2].astype(np.float64)) <= 1)]
    if outside.size:
        raise ValueError(f"rho must be from -1 to 1, not {outside[0]}")
    try:
        first, second, r = (x.astype(np.float64, order="C") for x in np.broadcast_arrays(*given))
    except ValueError:
        shapes = ", ".join(str(x.shape) for x in given)
        raise ValueError(f"a, b and rho must broadcast together, not shapes {shapes}") from None
    out, loops = np.empty(r.shape), Loops("c" if native.is_built() else "numba")
    arguments = (first, second, r, np.sqrt((1 - r) * (1 + r)).reshape(-1), code, out)
    parallel_slices(
        lambda part: loops.run("bivariate_normal_cdf", part.start, part.stop, *arguments),
        out.size,
        most=1 << 18,
        least=1 << 11,
    )
    return out[()]
