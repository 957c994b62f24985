"""A linear function that is proven to lie below an entropy term.

Let ω be positive definite, and let σ be block diagonal with Z(ω) ⪯ σ. For every τ ⪰ 0,

    D(τ‖Z(τ)) ≥ tr τ (log ω − log Z(ω)) ≥ tr τ (log ω − log σ).

The first step is data processing, D(τ‖ω) ≥ D(Z(τ)‖Z(ω)), and the second holds because log is
operator monotone. With β > 0, by the reverse Hölder inequality and Epstein's concavity theorem,

    (tr τ − Ψ(τ))/β ≥ tr τ (1 − σ^(β/2) ω^(−β) σ^(β/2))/β,

which tends to the same as β → 0 (docs/finite-key.md). Both matrices come with their eigenvectors,
so no eigenvalue is ever enclosed.

For that last inequality, Ψ(τ) is the largest ‖σ′^(β/2) τ σ′^(β/2)‖_γ, with γ = 1/(1 + β), over
block-diagonal σ′ ⪰ 0 of trace 1. For any such σ′, let K = σ′^(β/2) σ^(−β/2). By the reverse Hölder
inequality, it suffices that tr (K ω^β K†)^(1/β) ≤ 1. That function is concave in ω (Epstein),
monotone, and unchanged by phases on the blocks. So it is at most its value at Z(ω), hence at σ,
which is tr σ′ = 1.
"""

from dataclasses import dataclass

import numpy as np
from flint import acb, arb

from qkdrate.core.errors import ProofError
from qkdrate.core.kernel import balls
from qkdrate.core.kernel.balls import Balls, Floats
from qkdrate.core.kernel.program import EntropyTerm


@dataclass(frozen=True)
class Spectrum:
    """floor · 1 + Q diag(values) Q†, where Q is the isometry nearest to `vectors`."""

    vectors: Floats
    values: Floats
    floor: float


@dataclass(frozen=True)
class Tangent:
    """The two matrices that fix a linear function below an entropy term."""

    whole: Spectrum
    """ω."""
    parts: tuple[Spectrum, ...]
    """The diagonal blocks of σ."""


def gradient(term: EntropyTerm, tangent: Tangent, beta: arb | None) -> Balls:
    """A matrix F such that the term is at least tr(F ρ), for every ρ ⪰ 0."""
    sizes = [part.shape[1] for part in term.parts]
    if len(tangent.parts) != len(sizes):
        raise ProofError("a tangent does not have one part for each key value")
    whole, log_whole = _matrix_and_log(tangent.whole, sum(sizes), None if beta is None else -beta)
    log_parts, start = balls.zeros(len(whole), len(whole)), 0
    for spectrum, size in zip(tangent.parts, sizes, strict=True):
        rows = slice(start, start + size)
        part, log_parts[rows, rows] = _matrix_and_log(
            spectrum, size, None if beta is None else beta / 2
        )
        if not balls.is_positive_definite(part - whole[rows, rows]):
            raise ProofError("a tangent's pinched state does not lie above its state")
        start += size
    difference = log_whole - log_parts
    if beta is not None:
        # ω^(−β) = 1 − β log_whole and σ^(β/2) = 1 + (β/2) log_parts. The ones cancel on paper.
        root = balls.identity(len(whole)) + log_parts * (beta / 2)
        square = balls.product(log_parts, log_parts)
        difference = balls.product(root, log_whole, root) - log_parts - square * (beta / 4)
    # An exact matrix below the balls: radii would grow without limit in the weak directions.
    centre = balls.midpoints(difference)
    centre = (centre + balls.adjoint(centre)) / 2
    below = centre - balls.identity(len(centre)) * acb(balls.norm_bound(difference - centre))
    images = [balls.product(balls.adjoint(k), below, k) for k in np.concatenate(term.parts, axis=1)]
    return np.asarray(sum(images[1:], images[0]))


def _matrix_and_log(spectrum: Spectrum, size: int, power: arb | None) -> tuple[Balls, Balls]:
    """M, and log M. With a power p, (M^p − 1)/p stands in for the logarithm."""
    if spectrum.vectors.shape != (size, len(spectrum.values)):
        raise ProofError("a tangent has the wrong shape for this program")
    if not (spectrum.floor > 0 and np.all(spectrum.values >= 0)):
        raise ProofError("a tangent is not positive definite")
    # The radii must stay below the floor, or nothing could be proven.
    tolerance = 4e-15 if spectrum.floor > 1e-14 * spectrum.values.sum() else 1e-26
    vectors = balls.nearest_isometry(balls.from_floats(spectrum.vectors), tolerance)
    if vectors is None:
        raise ProofError("a tangent's eigenvectors are not orthonormal")
    floor, values = acb(spectrum.floor), balls.from_floats(spectrum.values)
    logs = np.log(np.array([*(values + floor), floor], dtype=object))
    if power is not None:
        logs = (np.exp(logs * power) - 1) / power
    bras = balls.adjoint(vectors)
    matrix = balls.product(vectors * values, bras)
    log = balls.product(vectors * (logs[:-1] - logs[-1]), bras)
    matrix.flat[:: size + 1] += floor
    log.flat[:: size + 1] += logs[-1]
    return matrix, log
