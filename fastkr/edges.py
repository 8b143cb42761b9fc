"""Estimates that are not linear in the data: sharp edges, and no negative values."""

from fastkr.priors.edges.penalty import EdgeChoice, tune
from fastkr.priors.edges.plans import EdgePlan, NonnegativePlan

__all__ = ["EdgeChoice", "EdgePlan", "NonnegativePlan", "tune"]
