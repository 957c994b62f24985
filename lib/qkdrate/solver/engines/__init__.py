"""Solvers of a `ConicProgram` in float64. They know nothing of QKD, and are trusted for nothing.

An engine is a module with a function `solve` of the type below. It is imported only when chosen.

QICS and cvxpy reach about 1e-7 of p_pass. From Python 3.13, QICS's requirements conflict with ours,
so it must be installed without them (docs/numerics.md).
"""

import importlib
import typing

from qkdrate.core.errors import InputError, unknown
from qkdrate.solver.conic import ConicProgram, Solution

ENGINES = {"native": "native.interior_point", "qics": "qics_engine", "cvxpy": "cvxpy_engine"}
DEFAULT_ENGINE = "native"


class Engine(typing.Protocol):
    """The function that solves a program."""

    def __call__(self, program: ConicProgram, tolerance: float, careful: bool) -> Solution:
        """Aim at a duality gap of `tolerance`. `careful` asks for a slower, more robust attempt."""


def load_engine(name: str) -> Engine:
    """Import the engine of this name."""
    if name not in ENGINES:
        raise unknown("engine", name, ENGINES)
    try:
        engine: Engine = importlib.import_module(f"{__name__}.{ENGINES[name]}").solve
    except ImportError as error:
        raise InputError(
            f"the engine {name} needs the package {error.name}: pip install {error.name}"
        ) from None
    return engine
