"""`solve`: a proven bound for a program that another tool has written out as matrices.

A file may use any of `_NAMES`. Matrices come as a cell array, read column by column, or as a stack,
dense or sparse. Facial reduction is automatic. The limits of size head `program.py`, `kraus.py` and
`arrays.py`.

Each value is widened by a float's rounding, and by twice what makes the values consistent. Values
that are off by over 1e-6 are refused. If ρ is singular, floats cost about 1e-7 of the bound, and
eight-digit values 1e-4. A protocol file has no such loss. A result is wide if `lower` and `upper`
differ by over 1e-6 of tr G(ρ).

A proven bound can lie above a published optimum, since solvers usually may miss the constraints a
little. For dprBB84_02_14_30 of He, Saunderson and Fawzi we prove 5.45827e-5 nats, above their
5.33e-5 to 5.42e-5. Missing its constraints by 1e-9 to 5e-9 explains the difference.
"""

import math
import os
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from flint import arb

from qkdrate.core.errors import ImpossibleData, InputError
from qkdrate.core.kernel.balls import precise, round_down
from qkdrate.core.wording import rounded_down, rounded_up
from qkdrate.display import Tabular
from qkdrate.matrices.arrays import read_arrays
from qkdrate.matrices.feasible_set import feasible_set, trace_multipliers
from qkdrate.matrices.kraus import direct_summands, trace_gain
from qkdrate.matrices.program import (
    ROUNDING,
    Matrices,
    checked_matrices,
    constrained,
    unconstrained,
)
from qkdrate.solver.bracket import attempts, bracket, one_thread
from qkdrate.solver.engines import load_engine
from qkdrate.solver.scaling.size import check_size

_NAMES = {
    "kraus": ("Klist", "kraus", "krausOps"),
    "projectors": ("Zlist", "projectors", "keyProj"),
    "observables": ("Gamma", "observables"),
    "values": ("gamma", "values"),
}
_WIDTH = 1e-6


@dataclass(frozen=True, repr=False)
class EntropyBound(Tabular):
    """What `solve` returns: bounds on the least relative entropy, in bits."""

    lower: float
    """Proven, and rounded down."""
    upper: float
    """The value at the best state found."""
    wide: bool
    """Whether `upper − lower` is above 1e-6 of tr G(ρ)."""
    tolerance: float
    """The most that any value was widened by."""
    engine: str
    """The solver that found the bound."""
    assumptions: tuple[str, ...]
    """What the bound is proven for, and any warning."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)

    def _rows(self) -> list[tuple[str, str]]:
        nats = rounded_down(self.lower * math.log(2), 8)
        remark = " (wide)" if self.wide else ""
        return [
            ("lower", f"{rounded_down(self.lower)} bits (proven), {nats} nats"),
            ("upper", f"{rounded_up(self.upper)} bits{remark}"),
            ("engine", self.engine),
            *(("assumes", text) for text in self.assumptions),
        ]


@precise
def solve(
    file: str | os.PathLike[str] | None = None,
    *,
    kraus: Any = None,
    projectors: Any = None,
    observables: Any = None,
    values: Any = None,
    engine: str | None = None,
) -> EntropyBound:
    """Prove a lower bound on min D(G(ρ)‖Z(G(ρ))), over ρ ⪰ 0 with tr(Γ_i ρ) = γ_i.

    Give a file, or else the four arrays. See docs/matrices.md.

    Args:
        file: A MATLAB .mat or NumPy .npz file that holds the four arrays.
        kraus: The Kraus operators K of G(ρ) = Σ K ρ K†, as a list or a stack of matrices.
        projectors: The orthogonal projectors P of Z(σ) = Σ P σ P, one for each value of the key.
        observables: The Hermitian matrices Γ_i. They must bound the trace of ρ.
        values: The expectation value γ_i of each observable.
        engine: "native" or "qics". By default it is native, with QICS as a fallback.

    Returns:
        The proven lower bound and the value at the best state found, in bits.

    Raises:
        InputError: The arrays are malformed or too large.
        ImpossibleData: No state has these values.
        SolveError: No bound could be proven.

    Example:
        BB84 with an error rate of 5% in both bases leaves 1 − h(0.05) bits.

        >>> import numpy as np
        >>> import qkdrate
        >>> flip = np.array([[0, 1], [1, 0]])
        >>> x_error, z_error = (np.eye(4) - np.kron(flip, flip)) / 2, np.diag([0, 1, 1, 0])
        >>> bound = qkdrate.solve(
        ...     kraus=[np.eye(4)],
        ...     projectors=[np.diag([1, 1, 0, 0]), np.diag([0, 0, 1, 1])],
        ...     observables=[np.eye(4), x_error, z_error],
        ...     values=[1, 0.05, 0.05],
        ... )
        >>> round(bound.lower, 5)
        0.7136
    """
    arrays = dict(zip(_NAMES, (kraus, projectors, observables, values), strict=True))
    if any((array is None) == (file is None) for array in arrays.values()):
        raise InputError("give a file, or else all of kraus, projectors, observables and values")
    if engine == "cvxpy":
        raise InputError("the engine cvxpy has no entropy cone. Use native or qics")
    if engine is not None:
        load_engine(engine)
    with one_thread():
        stored, from_matlab = (arrays, False) if file is None else read_arrays(file, _NAMES)
        return _solve(checked_matrices(**stored, from_matlab=from_matlab), engine)


def _solve(matrices: Matrices, engine: str | None) -> EntropyBound:
    """Scale the program, find its feasible set, solve it and prove the bound."""
    program = unconstrained(matrices, direct_summands(matrices))
    is_complex = bool(matrices.kraus.imag.any() or matrices.observables.imag.any())
    check_size(program, [[0]], [is_complex])
    to_trace = trace_multipliers(matrices.observables)
    if not (trace := to_trace @ matrices.values) > 0:
        raise ImpossibleData("the constraints leave no state with a positive trace")
    # The objective is homogeneous, and a power of two scales floats exactly.
    unit = 2.0 ** round(math.log2(trace))
    matrices = replace(matrices, values=matrices.values / unit)
    feasible = feasible_set(matrices.observables, matrices.values)
    program = constrained(program, matrices, feasible.radii, feasible.exposing)
    if feasible.exposing is not None:
        to_trace = np.append(to_trace, 0)
    kept_trace = np.einsum(
        "kia,ab,kib->", matrices.kraus, feasible.centre, matrices.kraus.conj(), optimize=True
    ).real
    program = replace(program, scale=max(float(kept_trace), 1e-12))

    def is_tight(bound: arb, attained: float) -> bool:
        return attained - float(bound) <= _WIDTH * program.scale * math.log(2)

    best = bracket(attempts(program, engine, 3e-9), is_tight, trace_multipliers=to_trace)
    lower = max(round_down(best.bound * unit / arb.const_log2()), 0.0)
    tolerance = float(feasible.radii.max() * unit)
    statement = (
        "The bound is proven for the Hermitian part of each observable, G as given, and the exact "
        "projectors nearest to the given ones. The values are taken as exact, and widened only as "
        f"far as makes them consistent: none by more than {tolerance:.1e}."
    )
    return EntropyBound(
        lower=lower,
        upper=max(lower, best.attempt.attained * unit / math.log(2)),
        wide=not is_tight(best.bound, best.attempt.attained),
        tolerance=tolerance,
        engine=best.attempt.solution.solver,
        assumptions=(statement, *_warnings(matrices)),
    )


def _warnings(matrices: Matrices) -> list[str]:
    if (gain := trace_gain(matrices.kraus)) <= 1 + ROUNDING:
        return []
    return [
        f"WARNING: the Kraus operators increase the trace, by a factor of up to {gain:.7g}. No "
        "physical map does. The bound grows with that factor, and is not in bits per round."
    ]
