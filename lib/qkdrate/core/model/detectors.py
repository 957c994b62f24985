"""Detectors whose efficiencies and dark counts are known only within ranges (docs/receivers.md).

The reference receiver is the described one, followed by each detector's fewest dark counts. A true
detector may lose a click of it, or add one. Either happens once the photons have been divided among
the detectors, in any mode and for any number of photons. So each reference outcome splits into
portions: one is sure to stay, and Eve divides each of the others among a few outcomes.

With an efficiency error X and r = (1 − X)/(1 + X), ideal BB84 gets r (1 − h(e/r)) − f h(e) for each
kept round.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from flint import arb

from qkdrate.core.errors import InputError
from qkdrate.core.kernel import balls
from qkdrate.core.kernel.balls import Interval
from qkdrate.core.model.receivers import PAIR_SEPARATOR, Blocks, Portion, Receiver, Response

NONE = -1
"""The position of the outcome `none`, which is the last of every receiver."""

_Rules = Iterator[tuple[int, dict[int, arb], list[Portion]]]
"""Each reference outcome of a basis, its probability given each described one, and its faults."""


class Tolerance(NamedTuple):
    """How far one user's detectors may be from the described ones."""

    efficiency_error: arb
    """X. Up to a common factor, each efficiency is within this fraction of the described one."""
    dark_counts: dict[str, Interval]
    """The range of each detector, by its label. If it is empty, dark counts are light."""


def with_tolerances(receiver: Receiver, tolerances: Sequence[Tolerance]) -> Receiver:
    """The receiver with its responses. Its outcomes keep the factors of their sure portions."""
    users = receiver.users or (receiver,)
    responses, *of_bob = (list(_responses(*pair)) for pair in zip(users, tolerances, strict=True))
    if of_bob:
        responses = [_joint(a, b, receiver) for a, b in itertools.product(responses, *of_bob)]
    outcomes = list(receiver.outcomes)
    for _, _, factors, ((sure, (k,), _), *_) in responses:
        if k != NONE:
            scaled = {b: factor * sure.sqrt() for b, factor in factors.items()}
            outcomes[k] = replace(outcomes[k], factors=scaled)
    sizes = tuple(map(math.prod, itertools.product(*(user.block_sizes for user in users))))
    return replace(receiver, block_sizes=sizes, outcomes=(*outcomes,), responses=(*responses,))


def weighted_sum(terms: Iterable[tuple[arb, Blocks]]) -> Blocks:
    """Σ coefficient · operator, block by block."""
    total: Blocks = {}
    for coefficient, operator in terms:
        total |= {b: total.get(b, 0) + block * coefficient for b, block in operator.items()}
    return total


def _responses(user: Receiver, tolerance: Tolerance) -> Iterator[Response]:
    """The outcomes of each basis. Its `none` is one of them, since it can become a click there."""
    ratio = (1 - tolerance.efficiency_error) / (1 + tolerance.efficiency_error)
    ranges = [tolerance.dark_counts.get(k, Interval.exactly(arb(0))) for k in user.labels]
    units = {b: balls.identity(n) for b, n in enumerate(user.block_sizes) if b not in user.flags}
    for number, basis in enumerate(user.bases):
        factors = {k: user.outcomes[k].factors for k in basis}
        operators = {k: {b: balls.gram(f).T for b, f in factors[k].items()} for k in basis}
        # Photons that are lost have no factor here, so a dark count beside them gives no key.
        factors[NONE] = {b: units[b] for b in units if all(b not in factors[k] for k in basis)}
        rest = weighted_sum([(arb(1), units), *((arb(-1), operators[k]) for k in basis)])
        operators[NONE] = {b: rest[b] for b in units}
        if user.flags_by_basis:
            operators[NONE][user.flags_by_basis[number][-1]] = balls.identity(1) * len(user.bases)
        for k, given, faults in (_counted if user.flags else _squashed)(basis, ratio, ranges):
            faults = [
                f._replace(targets=(k, *f.targets)) for f in faults if not f.share.contains(0)
            ]
            if not (sure := 1 - sum((fault.share for fault in faults), arb(0))) > 0:
                raise InputError(
                    f"the detectors' ranges are too wide: faults could change {float(1 - sure):.3g}"
                    f" of the outcome {user.labels[k]}, and that share must be below 1. Narrow them"
                )
            given = {j: chance for j, chance in given.items() if not chance.contains(0)}
            rows = [(b, f * p.sqrt()) for j, p in given.items() for b, f in factors[j].items()]
            stacked = {b: np.vstack([f for c, f in rows if c == b]) for b, _ in rows}
            operator = weighted_sum((chance, operators[j]) for j, chance in given.items())
            weight = user.outcomes[basis[0]].weight
            yield Response(weight, operator, stacked, (Portion(sure, (k,)), *faults))


def _squashed(basis: Sequence[int], ratio: arb, ranges: Sequence[Interval]) -> _Rules:
    """Two detectors whose double click is a random bit. Both get the range that covers both."""
    first, second = (ranges[k] for k in basis)
    low, high = first.lower.min(second.lower), first.upper.max(second.upper)
    extra = (high - low) / (1 - low)
    for k, other in itertools.permutations(basis):
        given = {k: 1 - low / 2, other: low / 2, NONE: low - low * low / 2}
        yield k, given, [Portion(1 - ratio, (other, NONE), True), Portion(extra / 2, (other,))]
    yield NONE, {NONE: (1 - low) ** 2}, [Portion(extra, (k,)) for k in basis]


def _counted(basis: Sequence[int], ratio: arb, ranges: Sequence[Interval]) -> _Rules:
    """Detectors whose multiple clicks are an outcome, the last of the basis."""
    *detectors, multiple = basis
    extra = {k: (ranges[k].upper - ranges[k].lower) / (1 - ranges[k].lower) for k in detectors}
    silent, total = math.prod(1 - ranges[k].lower for k in detectors), sum(extra.values(), arb(0))
    several = {multiple: arb(1), NONE: arb(1) - silent}
    for k in detectors:
        quiet, others = silent / (1 - ranges[k].lower), total - extra[k]
        several |= {k: 1 - quiet, NONE: several[NONE] - ranges[k].lower * quiet}
        faults = [Portion(1 - ratio, (NONE,), True), Portion(others, (multiple,))]
        faults.append(Portion((1 - ratio) * others, tuple(j for j in (*basis, NONE) if j != k)))
        yield k, {k: quiet, NONE: ranges[k].lower * quiet}, faults
    yield multiple, several, [Portion(1 - ratio * ratio, (*detectors, NONE), True)]
    faults = [Portion(extra[k], (k,)) for k in detectors]
    yield NONE, {NONE: arb(silent)}, [*faults, Portion(total * total / 2, (multiple,))]


def _joint(alice: Response, bob: Response, receiver: Receiver) -> Response:
    """Both users' outcomes at once. Their portions multiply, and Eve may correlate their faults."""
    first, second = receiver.users

    def product(left: Blocks, right: Blocks) -> Blocks:
        count = len(second.block_sizes)
        return {a * count + b: np.kron(left[a], right[b]) for a in left for b in right}

    def outcome(a: int, b: int) -> int:
        label = f"{first.labels[a]}{PAIR_SEPARATOR}{second.labels[b]}"
        return NONE if NONE in (a, b) else receiver.labels.index(label)

    portions = (
        Portion(p.share * q.share, (*{outcome(a, b): 0 for a in p.targets for b in q.targets},))
        for p, q in itertools.product(alice.portions, bob.portions)
    )
    operator, factors = product(alice.operator, bob.operator), product(alice.factors, bob.factors)
    return Response(alice.weight * bob.weight, operator, factors, tuple(portions))
