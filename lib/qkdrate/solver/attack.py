"""The emitted states and Eve's operators that a primal point stands for (Appendix E)."""

import os
from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg import block_diag

from qkdrate.core.errors import InputError
from qkdrate.core.kernel import balls
from qkdrate.core.kernel.balls import Floats
from qkdrate.core.model.claims import Problem
from qkdrate.core.model.key_rate import RateProblem
from qkdrate.core.model.receivers import Receiver
from qkdrate.files.atomic import replacing
from qkdrate.solver.conic import Solution
from qkdrate.solver.scaling.conditioning import Conditioned

VERSION = 1


@dataclass(frozen=True)
class Attack:
    """The worst source and channel that were found (docs/certificates.md).

    The receiver's space is its blocks in order: for BB84, the qubit and then the vacuum. For MDI
    and for the phase-error method it has one level for each γ, so that `operators[:, γ]` is M_γ.
    A mixed state has a row for each of its hidden vectors, and a leaky setting one for each
    intensity. For MDI, `epsilon` is that of each pair. A saved file also has `version`, which is 1.
    """

    settings: tuple[str, ...]
    outcomes: tuple[str, ...]
    epsilon: Floats
    reference_states: Floats
    """[setting, level]: φ_j, in an orthonormal basis of the space that Eve receives."""
    emitted_states: Floats
    """[setting, level]: ψ_j."""
    operators: Floats
    """[e, b, level]: Kraus operators to the receiver's space. Eve keeps the index e, coherently."""
    povm: Floats
    """[outcome, b, b']: the receiver's operators, given its basis."""
    basis_probabilities: Floats
    """[outcome]: the POVM is `povm` weighted by these."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file with an array for each field."""
        arrays = {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, version=VERSION, **arrays)


def reconstruct(problem: Problem, conditioned: Conditioned, solution: Solution) -> Attack:
    """The attack on the first sector, with a setting for each of its hidden vectors."""
    if problem.statement.devices.tolerances:
        raise InputError(
            "an attack is a channel and one POVM, but with efficiency_error or a dark-count range "
            "Eve also steers the detectors, which it cannot hold. Ask for no attack"
        )
    whitening, sizes = conditioned.families[0].whitening, problem.program.block_sizes
    rank, source = len(whitening.states), problem.program.sectors[0]
    receiver = (
        problem.receiver if isinstance(problem, RateProblem) else problem.statement.devices.receiver
    )
    factors = [members[0] for members in conditioned.factors(solution)[0]]
    # The columns of `frame` are vectors whose Gram matrix is G.
    frame = factors[-1].conj().T if whitening.uncertain else np.eye(rank)
    basis = frame @ whitening.isometry

    starts = np.cumsum([0, *sizes])
    images = [np.zeros((len(frame), starts[-1], rank), dtype=complex)]  # room for unused levels
    for piece, factor in zip(conditioned.pieces[0], factors, strict=False):
        vectors = (piece.instrument[0] @ factor).conj().reshape(rank, sizes[piece.block], -1)
        images.append(np.zeros((vectors.shape[2], starts[-1], rank), dtype=complex))
        images[-1][:, starts[piece.block] : starts[piece.block + 1]] = vectors.T
    # The isometry that takes the basis nearest to its images. Unlike a right inverse, it stays
    # complete where the worst source is degenerate.
    left, _, right = np.linalg.svd(
        np.concatenate(images).reshape(-1, rank) @ basis.conj().T, full_matrices=False
    )
    outcomes = receiver.outcomes
    return Attack(
        settings=tuple(source.labels[j] for j in source.owners),
        outcomes=tuple(outcome.label for outcome in outcomes),
        epsilon=np.array([float(source.epsilons[j]) for j in source.owners]),
        reference_states=(frame @ whitening.references).T,
        emitted_states=(basis @ whitening.states).T,
        operators=(left @ right).reshape(-1, starts[-1], len(frame)),
        povm=_povm(receiver),
        basis_probabilities=np.array([float(outcome.weight) for outcome in outcomes]),
    )


def _povm(receiver: Receiver) -> Floats:
    elements, rest = [], np.eye(sum(receiver.block_sizes), dtype=complex)
    for outcome in receiver.outcomes[:-1]:
        factors = (
            outcome.factors.get(b, balls.zeros(1, d)) for b, d in enumerate(receiver.block_sizes)
        )
        factor = block_diag(*map(balls.to_floats, factors))
        elements.append(factor.conj().T @ factor)
        rest -= float(outcome.weight) * elements[-1]
    return np.array([*elements, rest])
