"""The source in sectors: the hidden states, and the mixture of them that each pulse is.

Eve is told the number of photons. Up to `photons`, that is all, and the sector gives key. Up to a
cutoff she is also told the setting, and beyond it the intensity too (docs/decoy.md).

A pulse whose phase is not uniform has parts with several photon numbers (phases.py). Each goes with
the least of them, and up to `photons` Eve is told only what the parts leave definite: the number
modulo M, or nothing at all if there are coherent states (docs/phase.md).

Any partition into sectors is safe, since it only tells Eve more than she has. A mixed state's
vectors share a sector, and by Uhlmann's theorem ε bounds them together.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from flint import arb

from qkdrate.core.errors import InputError
from qkdrate.core.kernel.balls import Interval
from qkdrate.core.kernel.program import Sector, Share
from qkdrate.core.model.memory import memoryless
from qkdrate.core.model.phases import TERMS, Part, gram, with_uncertain_mean
from qkdrate.core.model.receivers import PAIR_SEPARATOR
from qkdrate.core.model.statement import Devices, Light, PhaseLaw, Sender, Statement, all_ones

MAX_SECTORS = 6000
MAX_STATES = 256
MAX_PAIR_STATES = 64
_FIXED = PhaseLaw(phases=1)

_Mixture = tuple[list[tuple[Part, Interval]], Interval]
"""A light's parts with their weights, and the weight of all that Eve is told everything about."""


@dataclass(frozen=True)
class _State:
    """A hidden state of one sender."""

    setting: int
    part: Part
    epsilon: arb
    weights: dict[Light, Interval]
    """In each light that holds it."""


@dataclass(frozen=True)
class HiddenSource:
    """The source as the program sees it."""

    sectors: tuple[Sector, ...]
    gives_key: tuple[bool, ...]
    """For each sector."""
    mixtures: tuple[tuple[Share, ...], ...]
    """For each kind of pulse."""


@dataclass
class _SenderSectors:
    """The sectors of one sender, up to the cutoff."""

    tails: dict[Light, Interval]
    """The weight beyond the cutoff."""
    sectors: list[Sector] = field(default_factory=list)
    gives_key: list[bool] = field(default_factory=list)
    mixtures: dict[Light, list[Share]] = field(default_factory=lambda: defaultdict(list))
    states: list[Sequence[_State]] = field(default_factory=list)

    def add(self, sector: Sector, gives_key: bool, states: Sequence[_State]) -> None:
        for index, state in enumerate(states):
            for light, weight in state.weights.items():
                self.mixtures[light].append(Share(len(self.sectors), index, *weight))
        self.states.append(states)
        self.sectors.append(sector)
        self.gives_key.append(gives_key)


def hidden_source(statement: Statement) -> HiddenSource:
    """The sectors of all senders together. Without intensities there is only one."""
    statement = replace(statement, devices=memoryless(statement.devices))
    devices, pulses, one = statement.devices, statement.devices.pulses, arb(1)
    if not devices.has_intensities:
        whole = [Sector(s.gram, s.owners, s.epsilons, s.labels) for s in devices.senders]
        sector = whole[0]
        if len(whole) == 2:
            pairs = [divmod(j, len(whole[1].labels)) for j in range(len(devices.settings))]
            sector = _pair_sector(whole[0], whole[1], pairs)
        return HiddenSource(
            (sector,), (True,), tuple((Share(0, p.setting, one, one),) for p in pulses)
        )
    senders = [_by_photon_number(statement, u) for u in range(len(devices.senders))]
    if (count := math.prod(len(sender.sectors) for sender in senders)) > MAX_SECTORS:
        raise InputError(
            f"the source has {count:,} sectors; the limit is {MAX_SECTORS:,}. "
            "Use fewer states, or fewer or weaker decoys"
        )
    if len(senders) == 1:
        sectors, gives_key = senders[0].sectors, senders[0].gives_key
        mixtures = [senders[0].mixtures[pulse.lights[0]][:] for pulse in pulses]
    else:
        sectors, gives_key, mixtures = _product(senders[0], senders[1], statement)
    for pulse, mixture in zip(pulses, mixtures, strict=True):
        tails = [sender.tails[light] for sender, light in zip(senders, pulse.lights, strict=True)]
        beyond = _increasing(lambda ends: 1 - math.prod((1 - t for t in ends), start=one), tails)
        if not beyond.upper.is_zero():
            mixture.append(Share(len(sectors), 0, *beyond))
            sectors.append(Sector(all_ones(1), (0,), (arb(0),)))
            gives_key.append(False)
    return HiddenSource(tuple(sectors), tuple(gives_key), tuple(map(tuple, mixtures)))


def lights_by_setting(devices: Devices, sender: int) -> list[list[Light]]:
    """What one sender sends with each setting, in the order of the pulses."""
    lights: list[dict[Light, None]] = [{} for _ in devices.senders[sender].labels]
    for pulse in devices.pulses:
        lights[devices.own_settings(pulse.setting)[sender]][pulse.lights[sender]] = None
    return list(map(list, lights))


def photon_weights(light: Light, cutoff: int) -> list[Interval]:
    """Bounds on the probabilities of 0 to `cutoff` photons, and last on that of all beyond."""
    if light.photon_numbers is None:
        assert light.true_mean is not None
        return _poisson_weights(light.true_mean, cutoff)
    *listed, beyond = light.photon_numbers
    tail = _increasing(lambda ends: sum(ends, arb(0)), [beyond, *listed[cutoff + 1 :]])
    return [*[*listed, *[Interval.exactly(arb(0))] * (cutoff + 1)][: cutoff + 1], tail]


def _increasing(function: Callable[[list[arb]], arb], weights: Sequence[Interval]) -> Interval:
    """The range of a function that grows with each of the weights."""
    least, most = (function([weight[end] for weight in weights]) for end in (0, 1))
    return Interval.exactly(most) if all(w.is_exact for w in weights) else Interval(least, most)


def _poisson_weights(mean: Interval, cutoff: int) -> list[Interval]:
    def weights(mu: arb) -> list[arb]:
        terms = [(-mu).exp()]
        for n in range(1, cutoff + 1):
            terms.append(terms[-1] * mu / n)
        return [*terms, 1 - sum(terms, arb(0))]

    if mean.is_exact:
        return list(map(Interval.exactly, weights(mean.lower)))
    result = []
    for n, (a, b) in enumerate(zip(weights(mean.lower), weights(mean.upper), strict=True)):
        # A weight rises until the mean is n, and then falls. That beyond the cutoff only rises.
        is_monotone = n > cutoff or mean.upper <= n or mean.lower >= n
        most = a.max(b) if is_monotone else weights(arb(n))[n]
        result.append(Interval(a.min(b).lower().max(arb(0)), most.upper()))
    return result


def _parts(light: Light, cutoff: int, laws: Sequence[PhaseLaw]) -> _Mixture:
    """The light as a mixture of parts, up to the cutoff. `laws` are all those of its sender."""
    law, mean, one = light.phase, light.true_mean, Interval.exactly(arb(1))
    *weights, tail = photon_weights(light, TERMS - 1 if law and law.phases else cutoff)
    if law is None or mean is None:
        return [(Part(n), weight) for n, weight in enumerate(weights)], tail
    if (period := law.phases) is not None:

        def total(residues: range) -> Interval:
            terms = [weight for n, weight in enumerate(weights) if n % period in residues]
            unsummed = arb(0, tail.upper if residues else 0)
            return _increasing(lambda ends: sum(ends, unsummed).min(arb(1)), terms)

        firsts = range(min(period, cutoff + 1))
        parts = [(Part(k, period, mean), total(range(k, k + 1))) for k in firsts]
        return parts if period > 1 else [(parts[0][0], one)], total(range(cutoff + 1, period))
    uniform = law.randomness
    assert uniform is not None
    *weights, tail = (_increasing(lambda ends: uniform * ends[0], [w]) for w in (*weights, tail))
    parts = [(Part(n), weight) for n, weight in enumerate(weights)]
    # The rest has an unknown phase. If all pulses share its law, Eve can add that phase herself.
    # Otherwise it may tell them apart, so she is told everything, as beyond the cutoff.
    if all(other.randomness is not None and other.randomness.overlaps(uniform) for other in laws):
        return [*parts, (Part(0, 1, mean), Interval.exactly(1 - uniform))], tail
    return parts, _increasing(lambda ends: ends[0] + 1 - uniform, [tail])


def _by_photon_number(statement: Statement, index: int) -> _SenderSectors:
    sender, covers = statement.devices.senders[index], statement.devices.epsilon_covers
    lights, cutoff = lights_by_setting(statement.devices, index), statement.cutoffs[index]
    laws = [light.phase for light in itertools.chain(*lights) if light.phase]
    mixtures = {light: _parts(light, cutoff, laws) for light in itertools.chain(*lights)}
    period = math.gcd(*(part.period for parts, _ in mixtures.values() for part, _ in parts))

    def states(j: int, n: int, is_tagged: bool) -> list[_State]:
        """The states of setting j that start at n photons. Only here is a state given its ε.

        Its intensities share one state of exactly n photons, unless they leak, by this pulse or
        by the next ones.
        """
        found: dict[Hashable, _State] = {}
        leaks = covers == "intensity" and not sender.epsilons[j].is_zero()
        for light in lights[j]:
            for part, weight in mixtures[light][0]:
                if part.first != n or weight.upper.is_zero():
                    continue
                # A part with several photon numbers also shows any phase that its intensity adds.
                is_apart = leaks or part.period > 0
                epsilon = sender.epsilons[j] if is_apart or not is_tagged else arb(0)
                if light.leak is not None:
                    epsilon, is_apart = epsilon + light.leak * (1 - epsilon), True
                state = _State(j, part, with_uncertain_mean(epsilon, part), {})
                kind = part.period, light if is_apart else None
                found.setdefault(kind, state).weights[light] = weight
        if not (found or period or is_tagged):
            return [_State(j, Part(n), sender.epsilons[j], {})]
        return list(found.values())

    # The states of each sector, by what Eve is told: a photon number, and perhaps the setting.
    told: dict[tuple[int, int | None], list[_State]] = defaultdict(list)
    for n, j in itertools.product((1, 0, *range(2, cutoff + 1)), range(len(lights))):
        is_tagged = n > statement.photons or (n != 1 and covers == "single-photons")
        for state in states(j, n, is_tagged):
            told[(n, j) if is_tagged else (n % period if period else n, None)].append(state)
    result = _SenderSectors(tails={light: tail for light, (_, tail) in mixtures.items()})
    for (_, setting), listed in told.items():
        sector = _in_full(sender, listed) if setting is None else _tagged(listed)
        result.add(sector, setting is None, listed)
    return result


def _in_full(sender: Sender, states: Sequence[_State]) -> Sector:
    """States of any settings. Those of n photons have one photon's overlaps, to the power n."""
    settings, parts = [state.setting for state in states], [state.part for state in states]
    photons = parts[0].first
    owners = sender.owners if photons == 1 else tuple(range(len(sender.labels)))
    copies = [
        (i, h) for i, j in enumerate(settings) for h, owner in enumerate(owners) if owner == j
    ]
    _check_size(len(copies), MAX_STATES, "a sector")
    chosen = np.ix_(*[[h for _, h in copies]] * 2)
    if any(part.period or part.first != photons for part in parts):
        overlaps = gram(parts, sender.photon_gram[chosen]) * sender.coherent_gram[chosen]
    elif photons == 1:
        overlaps = sender.gram[chosen]
    else:
        overlaps = math.prod([sender.photon_gram] * photons, start=sender.coherent_gram)[chosen]
    return Sector(
        overlaps,
        tuple(state for state, _ in copies),
        tuple(state.epsilon for state in states),
        tuple(sender.labels[j] for j in settings),
    )


def _tagged(states: Sequence[_State]) -> Sector:
    """States of one setting, which Eve knows. One that is alone has no use for its ε."""
    parts, overlaps = [state.part for state in states], all_ones(len(states))
    if any(part.period for part in parts):
        overlaps = gram(parts, overlaps)
    epsilons = tuple(state.epsilon for state in states) if len(states) > 1 else (arb(0),)
    return Sector(overlaps, tuple(range(len(states))), epsilons)


def _pair_sector(alice: Sector, bob: Sector, pairs: Sequence[tuple[int, int]]) -> Sector:
    """These products of two independent senders' states, whose fidelities multiply."""
    state_of = {pair: state for state, pair in enumerate(pairs)}
    vectors = [
        (g, h, state_of[i, j])
        for (g, i), (h, j) in itertools.product(enumerate(alice.owners), enumerate(bob.owners))
        if (i, j) in state_of
    ]
    left, right, owners = zip(*vectors, strict=True)
    defects = [(alice.epsilons[i], bob.epsilons[j]) for i, j in pairs]
    labels = (f"{alice.labels[i]}{PAIR_SEPARATOR}{bob.labels[j]}" for i, j in pairs)
    return Sector(
        alice.gram[np.ix_(left, left)] * bob.gram[np.ix_(right, right)],
        owners,
        tuple(e + f - e * f for e, f in defects),
        tuple(labels) if alice.labels and bob.labels else (),
    )


def _product(
    alice: _SenderSectors, bob: _SenderSectors, statement: Statement
) -> tuple[list[Sector], list[bool], list[list[Share]]]:
    """With two senders, a sector is a pair of theirs, and the weights multiply."""
    has_fixed_phases = all(any(x.phase == _FIXED for x in user.tails) for user in (alice, bob))

    def also_told(a: _State, b: _State) -> Hashable:
        """With fixed phases the pair is large, so it keeps only the states that bound the key.

        Those are the pairs of coherent states, and the pairs of up to `photons` photons in all.
        """
        is_alike = (a.part.period == 1) == (b.part.period == 1)
        if not has_fixed_phases or (is_alike and a.part.first + b.part.first <= statement.photons):
            return None
        return a.setting, a.part.first, b.setting, b.part.first

    told: dict[tuple[int, int, Hashable], list[tuple[int, int]]] = defaultdict(list)
    for (s, first), (t, second) in itertools.product(*map(enumerate, (alice.states, bob.states))):
        for i, j in np.ndindex(len(first), len(second)):
            told[s, t, also_told(first[i], second[j])].append((i, j))
    sizes = (
        sum(len(alice.sectors[s].vectors[i]) * len(bob.sectors[t].vectors[j]) for i, j in pairs)
        for (s, t, _), pairs in told.items()
    )
    _check_size(max(sizes), MAX_PAIR_STATES, "a sector of the two users")
    sectors, places = list[Sector](), dict[tuple[int, ...], tuple[int, int]]()
    for (s, t, _), pairs in told.items():
        places |= {(s, i, t, j): (len(sectors), state) for state, (i, j) in enumerate(pairs)}
        sectors.append(_pair_sector(alice.sectors[s], bob.sectors[t], pairs))

    def share(a: Share, b: Share) -> Share:
        least = a.least * b.least
        most = least if a.is_exact and b.is_exact else a.most * b.most
        return Share(*places[a.sector, a.state, b.sector, b.state], least, most)

    mixtures = [
        [share(a, b) for a in alice.mixtures[p.lights[0]] for b in bob.mixtures[p.lights[1]]]
        for p in statement.devices.pulses
    ]
    # If Eve knows one user's setting, the other's key value can still be secret.
    return sectors, [alice.gives_key[s] or bob.gives_key[t] for s, t, _ in told], mixtures


def _check_size(states: int, most: int, what: str) -> None:
    if states > most:
        raise InputError(
            f"{what} has {states} states; the limit is {most}. Use fewer states or intensities. "
            "Each intensity has states of its own if the phase is not uniform, with "
            "intensity_correlations, or with epsilon_covers = intensity"
        )
