"""Choose the kernel and the penalty from the data alone."""

from fastkr.tuning.choice import Choice, checked_parameters, choose_parameters, tune

__all__ = ["Choice", "checked_parameters", "choose_parameters", "tune"]
