"""Predict the low frequencies of a view that no climbing ray sees, from those just above them.

A view is taken for independent values with a known variance in each column, which is 0 where the
object casts no shadow. Its spectrum is then a Gaussian process that is smooth over the inverse of
the shadow's width, and the prediction is that process's mean.
"""

import numpy as np
import scipy.fft

_NODE_OVERSAMPLING = 1.5  # over what the width of a view needs
_COVARIANCE_OVERSAMPLING = 64  # linear interpolation then errs by far less than the nodes do


def node_spacing(variances: np.ndarray) -> float:
    """Between the seen frequencies that are used."""
    return 2 * np.pi / (_NODE_OVERSAMPLING * len(variances))


def prediction_weights(
    variances: np.ndarray, nodes: np.ndarray, wanted: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """For (problems, count) frequencies, the (problems, wanted, 2, nodes) weights of the sum and of
    the difference of the spectrum at a node and at its negative. They give its even and odd part.

    `errors` has each problem's variance of the nodes' errors, over that of the spectrum.
    """
    length = 2 * scipy.fft.next_fast_len(_COVARIANCE_OVERSAMPLING * len(variances))
    grid = 2 * np.pi / length * np.arange(length + 1)
    spectrum = scipy.fft.fft(variances / variances.sum(), length)
    covariances = (np.r_[spectrum, spectrum[0]] * np.exp(0.5j * (len(variances) - 1) * grid)).real

    others = np.hstack([nodes, wanted])[:, None]
    near = np.interp(np.abs(nodes[..., None] - others), grid, covariances)
    far = np.interp(nodes[..., None] + others, grid, covariances)
    both, count = np.stack([near + far, near - far], axis=1), nodes.shape[1]
    nuggets = errors[:, None, None, None] * np.eye(count)
    weights = np.linalg.solve(both[..., :count] + nuggets, both[..., count:])
    return np.asarray(weights.transpose(0, 3, 1, 2) / 2)
