"""Packages that a bare install lacks."""

import importlib
from typing import Any


def require(module: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs the package {module.split('.')[0]}: pip install 'fastkr[all]'"
        ) from error
