"""A source with memory, reduced to one that has none. This is not peer reviewed.

If a pulse depends on the last l choices, the rounds are split into m = l + 1 groups by their number
mod m. Told the choices of all other groups, Eve faces a source with no memory, whose round is a
pulse together with the l after it. That source has a larger ε and wider intervals of intensity.
Joining the groups' keys again multiplies the finite-size term by m.

docs/memory.md has the premises, defines ε_d, δ_d, R and L, and says what each step below rests on.

1. One group has no memory
--------------------------

Let l be the longest memory, of either user, and m = l + 1. Split the rounds into m groups by their
number mod m. For one group, tell Eve all choices of the other groups, and their phases if those are
not uniform and independent. Let her make Bob's measurements there. That can only help her.

Any m pulses in a row hold just one round of the group. So a round can be taken to emit its own
pulse and the next l, and no other secret choice enters them. The group's phases are more than L
apart, so given the others they are independent, each with the stated density. This source differs
from round to round, by what Eve was told, which a plan allows. It remains to bound its states.

The setting. Let a₀ = asin √ε and a_d = asin √ε_d. Angles between states obey the triangle
inequality. Changing the fixed history into the true one, lag by lag, leaves the round's own pulse
within a₀ + Σ a_d of its reference state. The pulse d places later has a fidelity of 1 − ε_d with
what it would be after one fixed setting, which is a state that reveals nothing. Fidelities of a
product multiply, so

    1 − ε′ = cos²(a₀ + Σ a_d) · Π (1 − ε_d),   or 0 if that angle reaches π/2.

The intensity. In the same way, each interval [a, b] of a true intensity becomes

    [a Π (1 − δ_d),  b / Π (1 − δ_d)].

Let μ be the largest upper end of those. A later pulse is purified as Σ √P_n |n⟩|ψ_n⟩, or has that
form once its phase is told. If its intensity is ν or ν′, the overlap of the two is at least
Σ √(P_n(ν) P_n(ν′)) = exp(−(√ν − √ν′)²/2), times √(1 − ε_d) if the setting differs too. And
(√ν − √ν′)² is at most

    s_d = μ (1 − √(1 − δ_d))².

One nominal intensity is the reference, for all settings: we take the one that sends most of the
key's light. Later pulses are compared with what they would be after it. So each intensity is a
hidden state of its own, as with `--epsilon-covers intensity`. The reference has ε′, and every other
one has

    1 − ε″ = (1 − ε′) · exp(−Σ s_d).

Where Eve is told the setting, and ε does not cover the intensity, the states differ only by the
later pulses' intensities, so 0 stands for ε′ there. If the phase is not uniform, the wider interval
also turns each coherent part, and that angle is added last.

A table of angles turns every photon of a pulse by the same angle θ, so n photons keep the fidelity
cos²ⁿ(θ/2), and no ε_d holds for every n. Less is needed. The round's own pulse needs it only for
the photon numbers that give key: of the others Eve is told the setting, and the turn is the same
for each intensity. A later pulse needs it only on average, and the mean of cosⁿ(θ/2) is at least
its value at the mean of n. So compiler/memory.py takes ε_d = 1 − cos²ⁿ(θ/2), where θ is the widest
spread in a row, and n is the most photons that give key, or the largest true intensity if more.

An asymptotic rate needs nothing more. Its bound is linear in the yields, so it holds for their mean
over rounds and groups.

2. Each group's entropy
-----------------------

Take a plan (β, f) of docs/finite-key.md for the source of step 1. Let K_w be the raw key of group
w, c all that the run announces, and f_w(c) the sum of the weights of group w's rounds. Write H_β
for the sandwiched entropy H↑ of the order 1/(1 − β). For each value t of what Eve was told, the
theorem gives

    Σ_c p(c|t) 2^(β [f_w(c) − H_β(K_w | E, c, t)]) ≤ 1.

For a classical t, 2^(−β H_β) is the mean of its values given t. So this holds with t as a part of
Eve's system too. The other groups' keys follow from what she holds, and taking the rest of t away
cannot lower the entropy. Hence

    Σ_c p(c) X_w(c) ≤ 1,   with X_w(c) = 2^(β [f_w(c) − H_β(K_w | K_1 … K_(w−1), E, c)]).

3. The chain rule
-----------------

For orders above 1, H↑_α(AB|C) ≥ H↑_α′(A|BC) + H↑_α″(B|C) if α/(α − 1) = α′/(α′ − 1) + α″/(α″ − 1).
That ratio is 1/β, so the values of 1/β add. For each c, m − 1 uses of it give

    H_(β/m)(K_1 … K_m | E, c) ≥ Σ_w H_β(K_w | K_1 … K_(w−1), E, c).

4. The length
-------------

With f = Σ f_w, step 3 and then Hölder's inequality give

    Σ_c p(c) 2^((β/m) [f(c) − H_(β/m)(K_1 … K_m | E, c)]) ≤ Σ_c p(c) Π_w X_w(c)^(1/m) ≤ 1.

That is the theorem's own conclusion for the whole run, at β/m. So weights and counts are used as
before, and

    ℓ = Σ n_c f_c − leaked − ⌈log₂ 1/ε_cor⌉ − (m/β) log₂ 1/ε_sec.

The prices of having no plan and of an open end are shares of ε_sec, so they are multiplied by m
too.

5. A memory with no end
-----------------------

The sums and products of step 1 are taken over all lags. Each term is convex and is 0 at 0, so the
terms beyond a list's end fall at least geometrically. The last stated a_d and log(1 − δ_d)
therefore count 1/(1 − √R) times, and the last s_d and log(1 − ε_d) count 1/(1 − R) times. The
program then does not depend on where the memory is cut, so a plan serves any N and any ε_sec.

Now compare the run with one in which each pulse sees the fixed history beyond the lag l. Given all
choices, both are products over the pulses. By the triangle inequality for √(1 − fidelity), one
pulse loses a fidelity of at most (ε_(l+1) + s_(l+1))/(1 − √R)². Here s is continued by the factor
R. That holds for the N pulses of the run and the next l, and for those after them it falls by R
each time. So the trace distance is at most

    Δ = √[(N + l + 1/(1 − R)) (ε_(l+1) + s_(l+1))] / (1 − √R).

Two users add their Δ. The real protocol and the ideal one each move by at most Δ, so ε_sec − 2Δ
takes the place of ε_sec. l is the least that covers every stated lag and has Δ below both ε_sec/4
and 5e-8. It never depends on the counts, and an open-ended run takes N = 1e18 here.
"""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from flint import arb

from qkdrate.core.kernel.balls import Interval
from qkdrate.core.model.statement import HARMONIC_TERMS, Devices, Light, Memory, Run


def memoryless(devices: Devices) -> Devices:
    """The source of one group of rounds. It is charged for every lag, so it holds for any cut."""
    senders, lights = list(devices.senders), dict[Light, Light]()
    for u, memory in devices.memories.items():
        if memory.settings:
            epsilons = tuple(_epsilon(epsilon, memory) for epsilon in senders[u].epsilons)
            senders[u] = replace(senders[u], epsilons=epsilons)
        if memory.intensities:
            means, shifts = _intensities(devices, u)
            leak = 1 - (-_over_all_lags(shifts, memory.decay)).exp()
            for light, ends in means.items():
                is_other = light.mean is None or not light.mean.overlaps(memory.reference)
                lights[light] = replace(light, true_mean=ends, leak=leak if is_other else arb(0))
    pulses = (replace(p, lights=tuple(lights.get(x, x) for x in p.lights)) for p in devices.pulses)
    return replace(devices, senders=tuple(senders), pulses=tuple(pulses))


def cut(devices: Devices, run: Run) -> tuple[int, arb]:
    """m = l + 1, and ε_sec − 2Δ. The run is within Δ of one whose memory ends after l pulses.

    l is the least that covers every stated lag and makes Δ small. No count enters. Δ also adds to
    how often honest counts are refused, so it is kept small however large ε_sec is.
    """
    memories, small = devices.memories, (run.secrecy / 4).min(arb(5e-8))
    pulses = HARMONIC_TERMS if run.open_ended else run.pulses  # an open end depends on the counts

    def distance(length: int) -> arb:
        return sum((_distance(devices, u, pulses, length) for u in memories), arb(0))

    lags = [max(len(m.settings), len(m.intensities), m.phases) for m in memories.values()]
    length = bisect(range(10**7), False, max(lags, default=0), key=lambda n: distance(n) < small)
    return length + 1, run.secrecy - 2 * distance(length)


def _over_all_lags(terms: Sequence[arb], ratio: arb) -> arb:
    """Their sum, if they go on beyond the last, each `ratio` times the one before.

    The true terms fall at least as fast, since the size of each is a convex function of ε_d, √ε_d
    or δ_d that is 0 at 0, or the square of one. So the true sum is no larger in size.
    """
    return sum(terms[:-1], terms[-1] / (1 - ratio)) if terms else arb(0)


def _epsilon(epsilon: arb, memory: Memory) -> arb:
    """ε′. Earlier settings turn a pulse's own state, and the next pulses reveal its setting."""
    turn = _over_all_lags([e.sqrt().asin() for e in memory.settings], memory.decay.sqrt())
    angle = epsilon.nonnegative_part().sqrt().asin() + turn
    fidelity = _over_all_lags([(1 - e).log() for e in memory.settings], memory.decay).exp()
    return 1 - angle.cos() ** 2 * fidelity if 2 * angle < arb.pi() else arb(1)


def _intensities(devices: Devices, u: int) -> tuple[dict[Light, Interval], list[arb]]:
    """Where each of a sender's intensities lies after any history, and its shift by each lag.

    The shift is at least (√μ − √μ′)², so the pulse keeps a fidelity of exp(−shift).
    """
    memory, lights = devices.memories[u], (pulse.lights[u] for pulse in devices.pulses)
    ratio = _over_all_lags([(1 - d).log() for d in memory.intensities], memory.decay.sqrt()).exp()
    stated = {light: light.true_mean for light in lights if light.true_mean}
    means = {light: Interval(a * ratio, b / ratio) for light, (a, b) in stated.items()}
    largest = reduce(arb.max, (ends.upper for ends in means.values()), arb(0))
    return means, [largest * (1 - (1 - d).sqrt()) ** 2 for d in memory.intensities]


def _distance(devices: Devices, u: int, pulses: int, length: int) -> arb:
    """One sender's Δ, from the fidelity that a pulse loses by the first lag that is cut off."""
    memory, decay = devices.memories[u], devices.memories[u].decay
    losses = filter(None, (memory.settings, _intensities(devices, u)[1]))
    first = sum((lags[-1] * decay ** (length + 1 - len(lags)) for lags in losses), arb(0))
    return ((pulses + length + 1 / (1 - decay)) * first.abs_upper()).sqrt() / (1 - decay.sqrt())
