"""Estimates that are not linear in the data: sharp edges, and no negative values."""

from fastkr.edges.choice import EdgeChoice, tune
from fastkr.edges.plans import EdgePlan, NonnegativePlan

__all__ = ["EdgeChoice", "EdgePlan", "NonnegativePlan", "tune"]
