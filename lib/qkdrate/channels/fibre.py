"""The honest channel from Alice to Bob: the yield of each outcome, given his basis.

One photon gives the element E with the probability

    Y = (1 − η) b tr E/d + η [v ⟨E⟩ + (1 − v) tr E/d],    v = (1 − p_d)(1 − q),

after any Kraus operators. In dimension d, the depolarising noise q has
1 − q = (1 − noise)(1 − misalignment · d/(d − 1)). For projectors on a qubit and q = 0, this is the
paper's model.

Dark counts are unpolarised light of strength b = d · p_d/w, where w is the least tr E, but at most
1 and at least a hundredth of the largest. So equal detectors have p_d each. Of unequal ones the
weakest has p_d and the others more, which errs toward less key. If the POVM passes only a share t
of the light, 1 − v grows by b (1 − t). Detectors with a range of dark counts are threshold
detectors with their own, for one photon too.

A pulse of several photons loses each independently. Those that arrive meet one of three receivers:

- `detectors` are threshold detectors, each with independent dark counts of probability b tr E/d.
- Two or three unbiased bases of a qubit are the same, with a double click given to either outcome.
- Any other POVM measures one of the photons, so `passive-bb84` loses no pulse to clicks in two
  bases.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb

from qkdrate.channels.coherent import sends_coherent_states
from qkdrate.channels.photons import all_missed
from qkdrate.core.errors import InputError
from qkdrate.core.kernel import balls
from qkdrate.core.kernel.balls import Balls
from qkdrate.core.model.receivers import Receiver, receiver_of
from qkdrate.core.model.statement import Light, Pulse
from qkdrate.protocol.parameters import Values
from qkdrate.protocol.setup import Setup, Source

Rows = list[list[arb]]
_ROUNDING = 1e-12
_MOST_UNEQUAL = 100
"""An outcome that is fainter than the brightest by more than this does not set the background."""


@dataclass(frozen=True)
class Link:
    """What becomes of one photon."""

    arrivals: Rows
    """For each setting, the chance that it arrives and gives each outcome."""
    survivals: list[arb]
    """For each setting, the chance that it arrives."""
    unpolarised: list[arb]
    """The chance of each outcome for a photon in the maximally mixed state."""
    background: arb
    """How often unpolarised light stands in for a lost photon, to model the dark counts."""
    randomised: arb
    """How often it replaces a photon that arrives."""
    dark_counts: list[arb]
    """For each outcome that is a threshold detector, the chance of a dark count."""


def transmittance(values: Values, share: arb | int = 1) -> arb:
    """The chance that a photon crosses this share of the link's loss, and is detected."""
    loss = values.ball("attenuation") * values.ball("distance") + values.ball("loss_db")
    return values.ball("efficiency") * arb(10) ** (-loss * share / 10)


def depolarisation(values: Values, dimension: int) -> arb:
    """The depolarising probability that `noise` and `misalignment` amount to together."""
    noise, error = values.ball("noise"), values.optional("misalignment")
    if error is None:
        return noise
    if error * dimension > dimension - 1 or dimension == 1:
        raise InputError(f"misalignment must be at most {1 - 1 / dimension:.3g} in this protocol")
    return 1 - (1 - noise) * (1 - error * dimension / (dimension - 1))


def images(source: Source, kraus: Sequence[Balls] | None) -> list[Balls]:
    """The source's vectors, after each Kraus operator if there are any."""
    if source.vectors is None:
        raise InputError(
            "this channel acts on vectors, and the states are not given as vectors. "
            "State channel.yields, or give data"
        )
    if kraus and (size := kraus[0].shape[1]) != len(source.vectors):
        raise InputError(
            f"the dimensions differ: channel.kraus takes {size}, not {len(source.vectors)}"
        )
    return [balls.product(k, source.vectors) for k in kraus] if kraus else [source.vectors]


def expectations(source: Source, arrived: list[Balls], operators: Sequence[Balls]) -> Rows:
    """⟨E⟩ of each operator, for each setting."""
    rows = [[arb(0)] * len(operators) for _ in source.labels]
    for k, operator in enumerate(operators):
        for image in arrived:
            values = (image.conj() * balls.product(operator, image)).sum(axis=0)
            for owner, value in zip(source.owners, values, strict=True):
                rows[owner][k] += value.real
    return rows


def on_levels(operators: Sequence[Balls], sent: int) -> list[Balls]:
    """The operators on the levels that are sent. They may end in one more, the vacuum."""
    measured = len(operators[0])
    has_vacuum = measured == sent + 1 and all(e[-1, -1].contains(0) for e in operators)
    if sent != measured and not has_vacuum:
        message = (
            f"the dimensions differ: the states arrive with {sent}, but the POVM has {measured}"
        )
        if measured == sent + 1:
            message += ". A vacuum level must come last, with the outcome none"
        raise InputError(message)
    return [operator[:sent, :sent] for operator in operators]


def dark_count_of(values: Values, detectors: arb | int) -> arb:
    """`dark_count`, which the models can give this many detectors only if it is small enough."""
    if (dark_count := values.ball("dark_count")) * detectors > 1:
        raise InputError(f"dark_count must be at most 1/{float(detectors):.4g} in this protocol")
    return dark_count


def dark_light(values: Values, receiver: Receiver, povm: Sequence[Balls]) -> tuple[arb, arb]:
    """`Link.background` and `Link.randomised`, for the receiver with this POVM of one photon.

    Without a range the proof takes dark counts to be light, so the model does too. Unpolarised
    light reaches the outcome E in proportion to tr E, and gives the weakest `dark_count`.
    """
    dimension = len(povm[0])
    if values.rules < 3:  # old rules: the outcome E had only dark_count · tr E, loss included
        dark_count = dark_count_of(values, dimension)
        if receiver.transmission is not None and not receiver.flags:
            dark_count *= receiver.transmission
        return dark_count * dimension, dark_count
    traces = [element.trace().real for element in povm]
    detectors = dimension / weakest_trace(traces)
    dark_count = dark_count_of(values, detectors)
    background = dark_count * detectors
    # A photon that the POVM itself loses leaves as much room for a dark count as any other.
    clicks = min((sum((traces[k] for k in basis), arb(0)) for basis in receiver.bases), key=float)
    if float(clicks) > dimension * (1 - _ROUNDING):
        return background, dark_count
    return background, (dark_count + background * (1 - clicks / dimension)).min(arb(1))


def weakest_trace(traces: Sequence[arb]) -> arb:
    """The least tr E of an outcome that can click, between a hundredth of the largest and 1."""
    lit = [trace for trace in traces if float(trace) > _ROUNDING] or [arb(1)]
    weakest = max(min(lit, key=float), max(lit, key=float) / _MOST_UNEQUAL, key=float)
    return weakest if float(weakest) < 1 - _ROUNDING else arb(1)


def fibre_link(setup: Setup) -> Link:
    """The channel's Kraus operators if it has any, and then the fibre's loss and noise."""
    source, receiver, values = setup.source, setup.receiver, setup.values
    assert receiver.photon_povm is not None
    arrived = images(source, setup.channel.kraus)
    dimension = len(arrived[0])
    povm = on_levels(list(receiver.photon_povm.values()), dimension)
    unpolarised = [element.trace().real / dimension for element in povm]
    traces = [arb(1)] * len(source.labels)
    if setup.channel.kraus:
        traces = [row[0] for row in expectations(source, arrived, [balls.identity(dimension)])]
    eta = arb(1) if receiver.transmission is None else receiver.transmission
    noise = background = randomised = arb(0)
    if setup.channel.has_fibre:
        eta, noise = eta * transmittance(values), depolarisation(values, dimension)
    if any(setup.channel.dark_counts):
        dark_counts = _stated_dark_counts(setup)
    else:
        if setup.channel.has_fibre:
            background, randomised = dark_light(values, receiver, povm)
        dark_counts = [background * share for share in unpolarised]
    arrivals = [
        [eta * ((1 - noise) * p + noise * trace * m) for p, m in zip(row, unpolarised, strict=True)]
        for row, trace in zip(expectations(source, arrived, povm), traces, strict=True)
    ]
    survivals = [eta * trace for trace in traces]
    return Link(arrivals, survivals, unpolarised, background, randomised, dark_counts)


def _stated_dark_counts(setup: Setup) -> list[arb]:
    """Those of detectors with ranges, for each outcome but `none`, on each side of any coin."""
    (by_label,) = setup.channel.dark_counts
    labels = receiver_of(setup.measurements, (), False).labels[:-1]
    sides = len(setup.coin) if setup.records_coin else 1
    return [by_label.get(label, arb(0)) for label in labels] * sides


def fibre_yields(setup: Setup, pulses: Sequence[Pulse]) -> Rows:
    """For each pulse, the yield of each outcome but `none`."""
    link, receiver, values, rows = fibre_link(setup), setup.receiver, setup.values, Rows()
    for pulse in pulses:
        (light,), row = pulse.lights, list[arb]()
        if receiver.flags:
            for basis in receiver.bases:
                *alone, silent = _threshold(link, pulse, basis[:-1], values)
                row += [*alone, 1 - silent - sum(alone, arb(0))]
        elif any(setup.channel.dark_counts) or (light.mean is not None and receiver.unbiased_bases):
            for basis in receiver.bases:
                first, second, silent = _threshold(link, pulse, basis, values)
                # A double click goes to either outcome.
                row += [(1 - silent + lead) / 2 for lead in (first - second, second - first)]
        else:
            row = _one_photon(link, pulse.setting, light, values)
        rows.append(row)
    return rows


def is_a_channel(setup: Setup) -> bool:
    """Whether the yields are, by their construction, those of an attack on the described devices.

    The qubit squasher turns two unbiased bases of threshold detectors into one. Three bases have
    none, but it is not needed for one photon, nor where Eve knows the setting.
    """
    is_one_photon = setup.values.unrecorded().option("photons") == 1
    is_squashed = setup.receiver.unbiased_bases < 3 or (
        is_one_photon and not sends_coherent_states(setup)
    )
    return is_squashed and not setup.receiver.flags


def _one_photon(link: Link, setting: int, light: Light, values: Values) -> list[arb]:
    """Bob measures one of the photons that arrive. This is a channel whatever his POVM is.

    As in the paper, a dark count takes the place of a lost photon, or makes an outcome random.
    """
    survival = link.survivals[setting]
    arrives = 1 - all_missed(light, values, survival)
    boost = arb(1) if light.mean is None or not survival > 0 else arrives / survival
    random = arrives * link.randomised + (1 - arrives) * link.background
    return [
        (1 - link.randomised) * boost * arrival + random * share
        for arrival, share in zip(link.arrivals[setting], link.unpolarised, strict=True)
    ]


def _threshold(link: Link, pulse: Pulse, detectors: Sequence[int], values: Values) -> list[arb]:
    """The chance that each of these threshold detectors clicks alone, and last that none does."""

    def silent(chosen: Sequence[int]) -> arb:
        reached = np.sum([link.arrivals[pulse.setting][k] for k in chosen])
        quiet = (1 - link.dark_counts[k] for k in chosen)
        return math.prod(quiet, start=all_missed(pulse.lights[0], values, reached))

    none = silent(detectors)
    return [*(silent([i for i in detectors if i != k]) - none for k in detectors), none]
