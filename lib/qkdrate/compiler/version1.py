"""The decoy-state problem of a certificate of version 1. Only `verify` uses it.

It has two steps: linear programs bound the single-photon yields, which then constrain a program of
one sector. The certificate's `witness` holds the multipliers of the linear programs. Version 1 has
no finite keys.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import mul

import numpy as np
from flint import arb, arb_poly

from qkdrate.channels import fibre
from qkdrate.compiler.compile import Compiled, devices_of, statement_of
from qkdrate.compiler.measured import Proposer, measured
from qkdrate.compiler.pulses import kinds_of_pulse
from qkdrate.compiler.request import Request
from qkdrate.compiler.yields import Observations, exact_bounds
from qkdrate.core.errors import ProofError
from qkdrate.core.kernel import balls
from qkdrate.core.kernel.balls import Interval
from qkdrate.core.model.kept import correction
from qkdrate.core.model.key_rate import RateProblem, rate_problem
from qkdrate.core.model.sectors import photon_weights
from qkdrate.core.model.statement import Bound, Entry, Light, Pulse
from qkdrate.protocol.parameters import Values
from qkdrate.protocol.resolve import resolve
from qkdrate.protocol.setup import Setup

_Gain = tuple[list[Interval], Interval]
"""The weights of the photon numbers in a pulse, and what it gave."""


def two_step_problem(
    request: Request, propose: Proposer, multipliers: list[list[list[float]]]
) -> tuple[Compiled, RateProblem]:
    """The request with its laser pulses, and the problem of their single photons."""
    if request.is_finite:
        raise ProofError("version 1 has no finite keys")
    covers = Values(request.protocol.declared, {}).option_name("epsilon_covers")
    parameters = {**request.parameters, covers: "single-photons"}
    setup = resolve(
        request.protocol, parameters, simulated=request.table is None, rules=request.rules
    )
    pulses = kinds_of_pulse(setup, request.table)
    if setup.users or pulses[0].lights[0].mean is None:
        raise ProofError("the decoy multipliers do not fit the data")
    if request.table is None:
        observed = Observations(pulses, exact_bounds(setup, pulses, _model(setup, pulses)), False)
    else:
        observed = measured(setup, pulses, request.table, propose)
    # All the key's intensities were one group.
    pulses = tuple(
        p if None in p.key_level else replace(p, key_level=(0,)) for p in observed.pulses
    )
    cutoff = 12 + math.ceil(4 * max(float(pulse.lights[0].mean or 0) for pulse in pulses))
    weights = [photon_weights(pulse.lights[0], cutoff) for pulse in pulses]
    shares = [arb(0)] * len(setup.source.labels)
    for pulse, by_photons in zip(pulses, weights, strict=True):
        shares[pulse.setting] += pulse.key_share * by_photons[1].lower
    photons = tuple(Pulse(j, (Light(),), share, share, (0,)) for j, share in enumerate(shares))
    single = Observations(photons, _single_photons(setup, observed, weights, multipliers), False)
    problem = rate_problem(statement_of(request, setup, single))
    laser = replace(problem.statement, devices=devices_of(setup, pulses), bounds=observed.bounds)
    cost = correction(laser.devices, laser.bounds, laser.error_correction, laser.inefficiency)
    return Compiled(request, setup, observed, laser), replace(
        problem, statement=laser, correction=cost
    )


def _single_photons(
    setup: Setup,
    observed: Observations,
    weights: list[list[Interval]],
    multipliers: list[list[list[float]]],
) -> tuple[Bound, ...]:
    """Bounds on each yield of single photons, from the gains of all intensities."""

    def as_clicks(k: int, lower: arb, upper: arb) -> Interval:
        """No click is nearly certain, so its complement is what the programs bound."""
        is_no_click = k == len(setup.receiver.outcomes) - 1
        return Interval(1 - upper, 1 - lower) if is_no_click else Interval(lower, upper)

    gains: dict[Entry, list[_Gain]] = {}
    for bound in observed.bounds:
        ((i, k),) = bound.coefficients
        gain = (weights[i], as_clicks(k, bound.lower, bound.upper))
        gains.setdefault((observed.pulses[i].setting, k), []).append(gain)
    if len(multipliers) != len(gains):
        raise ProofError("the decoy multipliers do not fit the data")
    yields = {
        (j, k): as_clicks(k, *_yield_of_one_photon(decoys, *pair))
        for ((j, k), decoys), pair in zip(gains.items(), multipliers, strict=True)
    }
    _check_possible(setup, yields)
    return tuple(Bound({entry: arb(1)}, *ends, "") for entry, ends in yields.items())


def _yield_of_one_photon(
    gains: Sequence[_Gain], below: list[float], above: list[float]
) -> Interval:
    """The unknowns are the Y_n ∈ [0, 1]. Each gain gives two inequalities, rows · Y ≤ limits."""
    rows, limits, ceilings = [], [], [arb(1)] * (len(gains[0][0]) - 1)
    for (*weights, tail), gain in gains:
        rows += [[weight.lower for weight in weights], [-weight.upper for weight in weights]]
        limits += [gain.upper, tail.upper - gain.lower]
        ceilings = [
            ceiling.min((gain.upper / least).upper()) if least > 0 else ceiling
            for ceiling, (least, _) in zip(ceilings, weights, strict=True)
        ]

    def lower_bound(sign: int, multipliers: list[float]) -> arb:
        """At most the minimum of sign · Y₁, by weak duality."""
        if len(multipliers) != len(rows) or not all(0 <= u < math.inf for u in multipliers):
            raise ProofError("the multipliers of a decoy bound are negative or of the wrong number")
        exact = [arb(u) for u in multipliers]
        bound = -sum(map(mul, exact, limits), arb(0))
        for n, ceiling in enumerate(ceilings):
            reduced = sum(map(mul, exact, (row[n] for row in rows)), arb(sign if n == 1 else 0))
            bound += reduced.min(arb(0)) * ceiling
        return bound.lower()

    return Interval(lower_bound(1, below).max(arb(0)), (-lower_bound(-1, above)).min(ceilings[1]))


def _check_possible(setup: Setup, yields: dict[Entry, Interval]) -> None:
    """The model of version 1 could give one photon more clicks than a lossy POVM has."""
    povm = setup.receiver.photon_povm
    is_possible = not any(ends.lower > ends.upper for ends in yields.values())
    bases = [] if setup.receiver.flags else [basis for basis in setup.receiver.bases if basis]
    for basis in bases:
        most = -balls.smallest_eigenvalue(-np.sum([povm[k] for k in basis], axis=0))
        for j in {j for j, _ in yields}:
            is_possible &= not sum((yields[j, k].lower for k in basis), arb(0)) > most
    if not is_possible:
        raise ProofError("its observations are impossible for single photons on this receiver")


def _model(setup: Setup, pulses: Sequence[Pulse]) -> fibre.Rows:
    """Each outcome is a threshold detector, and one of several clicks is picked at random."""
    if setup.receiver.flags:
        return fibre.fibre_yields(setup, pulses)
    link, rows = fibre.fibre_link(setup), []
    for pulse in pulses:
        mean = pulse.lights[0].mean or arb(0)
        clicks = [
            1 - (1 - link.background * m) * (-mean * arrival).exp()
            for arrival, m in zip(link.arrivals[pulse.setting], link.unpolarised, strict=True)
        ]
        rows.append([_picked(clicks, k, basis) for basis in setup.receiver.bases for k in basis])
    return rows


def _picked(clicks: list[arb], k: int, basis: Sequence[int]) -> arb:
    """c_k times the mean of 1/(1 + other clicks), which is ∫₀¹ Π (1 − c_l + c_l t) dt."""
    others = (arb_poly([1 - clicks[other], clicks[other]]) for other in basis if other != k)
    return clicks[k] * sum(math.prod(others, start=arb_poly([1])).integral().coeffs(), arb(0))
