"""Refusing counts that no attack on the described devices would give (docs/finite-key.md).

Honest counts have N · D(q‖p) > t with probability at most (e t/(K − 1))^(K − 1) e^(−t), for their
own law p (Agrawal, arXiv:1904.02291). The least D over all attacks is no larger, and only a proven
lower bound on that refuses a run.

This test may refuse an honest run with the chance 4e-7, and so may that of how often each choice
occurs, by exact binomial tails (compiler/pools.py). By Markov's inequality, the chance is 1e-7 that
a planned run earns 16.2/β nats more than a perfect key (core/model/key_length.py).

With a source that has memory, on a channel that has none, only rounds that are m apart are
independent and alike. D is convex, so N · D is at most its sum over those m groups, and by Hölder's
inequality the same bound holds for N · D/m (docs/memory.md).
"""

import math
from dataclasses import replace

from flint import arb

from qkdrate.compiler.compile import Compiled, compile_request
from qkdrate.compiler.pools import FALSE_ALARM, false_alarm
from qkdrate.compiler.request import Request
from qkdrate.core.errors import ImpossibleData, SolveError
from qkdrate.core.kernel.check import plan_weights
from qkdrate.core.model.key_length import LengthProblem, length_problem
from qkdrate.diagnostics.known_attacks import KnownAttacks
from qkdrate.diagnostics.misfit import Misfit, dead_detector, misfit_of
from qkdrate.solver.bracket import attempts, bracket


def threshold(classes: int, risk: float = FALSE_ALARM) -> float:
    """The t of the bound above, at which it equals `risk`."""
    freedom = max(classes - 1, 1)
    level = freedom - math.log(risk)
    t = 10 * level
    for _ in range(200):  # from above, so that every step is safe
        t = level + freedom * math.log(t / freedom)
    return t


def refuse_misfit(compiled: Compiled, known: KnownAttacks | None = None) -> None:
    """Raise `Misfit` if the counts are far from those of every attack. It takes one solve.

    The classes are those of the table, so the test is the same with a plan and without.
    Attacks that are `known` for the same devices may spare the solve, which adds one to them.
    """
    statement = compiled.statement
    assert statement.run is not None
    tallies = {pool.entries: pool.place for pool in statement.run.counts}
    if known is not None and tallies.keys() == statement.run.tallies.keys():
        problem = compiled.problem  # it differs only in the names and the order of its classes
        assert isinstance(problem, LengthProblem)
    else:
        problem = length_problem(statement, replace(statement.run, tallies=tallies))
    risk = false_alarm(problem.run.pulses, problem.run.open_ended)
    limit = problem.groups * threshold(len(problem.counts), risk)
    if known is not None and known.explain(problem, limit):
        return
    kept = problem.run.pulses * problem.program.scale
    # The optimum is D/β. This β makes the limit a visible share of the program's scale.
    beta = min(0.5, max(1e-10, 0.1 / math.sqrt(max(kept, 1))))
    try:
        weights = _separating_weights(problem, beta, limit, known)
    except SolveError:  # counts that are very far off make D/β too large for that scale
        beta = min(0.5, 100 * beta)
        weights = _separating_weights(problem, beta, limit, known)
    divergence = beta * problem.score(weights)
    if not divergence > limit:
        return
    classes = problem.program.classes
    # A class has w = exp(β f) times the count that the nearest attack would give it.
    sigmas = [
        (float(n) - float(n) * math.exp(-beta * float(f))) / math.sqrt(float(n) + 1)
        if n > 0
        else -math.sqrt(float(rounds.frequency) * problem.run.pulses * math.exp(-beta * float(f)))
        for n, f, rounds in zip(problem.counts, weights, classes, strict=True)
    ]
    worst = sorted(range(len(sigmas)), key=lambda c: -abs(sigmas[c]))[:4]
    named = "; ".join(f"{classes[c].place}, {sigmas[c]:+.1f}σ" for c in worst)
    finding = (
        "the counts do not fit the description: no attack on the stated source and receiver comes "
        "near them. A length from a wrong description would be too long, so none is given"
    )
    distance = math.sqrt(float(divergence)) - math.sqrt(limit)
    raise misfit_of(compiled, finding, f"Furthest off: {named}", distance)


def _separating_weights(
    problem: LengthProblem, beta: float, limit: float, known: KnownAttacks | None
) -> list[arb]:
    """Weights of the classes, good enough to tell on which side of the limit the least N · D is."""
    program = replace(problem.program, entropies=(), beta=arb(beta))
    unit = beta * problem.run.pulses

    def is_settled(bound: arb, attained: float) -> bool:
        return attained * unit < limit or float(bound) * unit > limit

    best = bracket(attempts(program, None, 1e-9), is_settled, is_possible=True)
    if known is not None and best.attempt.attained * unit < limit:
        known.add(problem, best.attempt)
    return plan_weights(program, best.dual)


def compile_counts(request: Request) -> Compiled:
    """Compile a length's request. Counts that contradict a stated probability are a `Misfit`."""
    try:
        return compile_request(request)
    except ImpossibleData as refusal:
        assert request.table is not None
        dead = dead_detector(request.resolved()[0], request.table)
        raise Misfit(f"{refusal}.\n{dead}" if dead else str(refusal), request) from None
