"""The one-call functions for arrays."""
