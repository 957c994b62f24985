"""The pure parts of a laser pulse, and their overlaps (docs/phase.md).

A pulse of uniform phase is a mixture of photon numbers. If the phase is one of M equally spaced
values, it is a mixture of M parts of the coherent state: the part k has the photon numbers k,
k + M, k + 2M… With M = 1 that is the coherent state itself.

With ε > 0 and growing M, the rate tends to that of an ε that covers the intensity.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import acb, acb_poly, arb, fmpq, fmpq_poly

from qkdrate.core.kernel.balls import Balls, Interval
from qkdrate.core.model.statement import all_ones

TERMS = 200
"""Sums over the photon number have so many terms, and a bound on the rest."""


class Part(NamedTuple):
    """The normalised part of |√μ⟩ that has `first`, `first` + `period`… photons.

    With the period 0 it has exactly `first` photons, whatever μ is.
    """

    first: int
    period: int = 0
    mean: Interval = Interval.exactly(arb(1))
    """Where the true μ lies. The reference state's amplitude is midway between the ends'."""

    @property
    def numbers(self) -> range:
        return range(self.first, TERMS, self.period or TERMS)

    @property
    def amplitude(self) -> arb:
        lower, upper = (end.nonnegative_part().sqrt() for end in self.mean)
        return (lower + upper) / 2


@functools.lru_cache(maxsize=1024)
def _series(first: range, second: range) -> fmpq_poly:
    """Σ xⁿ/n!, over the photon numbers that are in both."""
    terms = (fmpq(1, math.factorial(n)) if n in first and n in second else 0 for n in range(TERMS))
    return fmpq_poly(list(terms))


def gram(parts: Sequence[Part], photon_gram: Balls) -> Balls:
    """The overlaps of the parts, given the overlap g of their single photons.

    Before they are normalised, that is Σ (√(μν) g)ⁿ/n! over the photon numbers that both have.
    """

    def overlap(a: Part, b: Part, g: acb) -> acb:
        x = a.amplitude * b.amplitude * g
        size = x.abs_upper()
        rest = arb(0, size**TERMS * size.exp() / arb.fac_ui(TERMS) if a.period and b.period else 0)
        return acb_poly(_series(a.numbers, b.numbers))(x) + acb(rest, rest)

    rows = zip(parts, photon_gram, strict=True)
    products = np.array([list(map(overlap, [a] * len(parts), parts, row)) for a, row in rows])
    norms = np.array([square.real.sqrt() for square in products.diagonal()])
    return np.asarray(products / norms / norms[:, None])


def with_uncertain_mean(epsilon: arb, part: Part) -> arb:
    """The ε of a part, enlarged by the angle through which an uncertain intensity turns it.

    The logarithm of a part's norm is convex in log μ, so that angle grows toward each end of the
    interval. As μ → 0, only the first photon number is left.
    """
    if part.mean.is_exact:
        return epsilon
    ends = [
        part._replace(mean=Interval.exactly(end)) if end > 0 else Part(part.first)
        for end in part.mean
    ]
    _, lower, upper = gram([part, *ends], all_ones(3))[0]
    turn = lower.real.min(upper.real).lower().acos()
    angle = epsilon.nonnegative_part().sqrt().upper().min(arb(1)).asin() + turn
    return (angle.sin() ** 2).upper().min(arb(1)) if angle < arb.pi() / 2 else arb(1)
