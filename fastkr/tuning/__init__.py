"""Choose the kernel and the penalty from the data alone."""

from fastkr.tuning.choice import Choice, choose_parameters, tune

__all__ = ["Choice", "choose_parameters", "tune"]
