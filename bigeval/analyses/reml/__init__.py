"""[reml]: variance components by average-information REML (Gilmour, Thompson and Cullis 1995), plain or penalized.

Start with section.py. optimiser.py maximises a likelihood, which is exact.py's or monte_carlo.py's; both rest on
projection.py. docs/reml.md has the method.
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """The import is late, so that bending and the ratio test come without the equations."""
    if name in ("check", "declare", "run"):
        return getattr(importlib.import_module(f"{__name__}.section"), name)
    raise AttributeError(name)
