"""The built-ins against published values, and the protocol files that stand for them."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import qkdrate
from helpers import IDEAL, QUBIT, assert_brackets, entropy, h, von_neumann
from qkdrate import InputError
from qkdrate.protocol.builtins import BUILTINS

PAULI = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])]
GIVEN = {
    "twin-field": {"alpha": 0.15},
    "mdi": {"alpha": 0.2},
    "b92": {"theta": 0.8},
    "mdi-bb84": {"rotation": 0.1},
}
GIVEN |= {"rfi": {"rotation": 1}, "bbm92": {"pairs": 0.05}, "cow": {"alpha": 0.2}}
NEW = ("bbm92", "b92", "sarg04", "rfi", "qudit-bb84", "six-state-threshold")


def six_state(q):
    """Lo, quant-ph/0102138."""
    return 1 - entropy(1 - 1.5 * q, q / 2, q / 2, q / 2)


def saved(text, tmp_path):
    (tmp_path / "own.toml").write_text(text, encoding="utf-8")
    return tmp_path / "own.toml"


@pytest.mark.parametrize("name", BUILTINS)
@pytest.mark.exhaustive(every=3)
def test_a_printed_file_gives_the_rate_of_its_built_in(name, tmp_path):
    options = {"distance": 5, "noise": 0.005} | GIVEN.get(name, {})
    text = qkdrate.protocols(name)
    own, built_in = (qkdrate.rate(p, **options) for p in (saved(text, tmp_path), name))
    assert own.lower == built_in.lower and own.parameters.items() <= built_in.parameters.items()
    assert own.lower > 0 and text.startswith(f"# {qkdrate.protocols()[name]}")
    built_in.save_certificate(tmp_path / "proof.json")
    assert qkdrate.verify(tmp_path / "proof.json").lower == own.lower


def test_a_printed_file_takes_key_bases_and_a_dimension(tmp_path):
    choices = {"key_bases": "both", "dimension": 2}
    path = saved(qkdrate.protocols("qudit-bb84", **choices), tmp_path)
    assert_brackets(qkdrate.rate(path, pz=0.5, noise=0.1, **IDEAL), (1 - 2 * h(0.05)) / 2)
    with pytest.raises(InputError, match="must be 2 in this protocol"):
        qkdrate.rate(path, dimension=3)
    with pytest.raises(InputError, match="Did you mean 'sarg04'"):
        qkdrate.protocols("sarg")
    assert set(qkdrate.protocols()) == set(BUILTINS)


@pytest.mark.parametrize("name", NEW)
def test_a_long_run_comes_close_to_the_asymptotic_rate(name):
    options = {"noise": 0.01} | GIVEN.get(name, {})
    options |= {"pz": 0.8} if name not in ("b92", "sarg04") else {}
    limit = qkdrate.rate(name, **options).lower
    run = qkdrate.rate(name, pulses=1e13, sample=1e-3, beta=1e-6, **options)
    assert 0.99 * limit < run.lower < limit


def test_bbm92_with_one_pair_is_bb84_with_a_loss_in_each_arm():
    result = qkdrate.rate("bbm92", **IDEAL | {"efficiency": 0.5}, distance=50, misalignment=0.03)
    assert_brackets(result, 0.25 * 0.1 * (1 - 2 * h(0.03)))
    assert "Nothing is assumed of the source" in " ".join(result.assumptions)
    assert sum("qubit squasher" in premise for premise in result.assumptions) == 2


@pytest.mark.parametrize(("pairs", "share"), [(0.01, 0.5), (0.1, 0.5), (0.15, 0.2)])
def test_bbm92_with_down_conversion(pairs, share, tmp_path):
    """Ma, Fung and Lo, quant-ph/0703122."""
    text = qkdrate.protocols("bbm92") + f"alice_share = {share}\n"
    mean, first, second = pairs / 2, 0.1**share, 0.1 ** (1 - share)
    a, b, c = (1 / (1 + eta * mean) for eta in (first, second, first + second - first * second))
    gain = 1 - a * a - b * b + c * c
    error = 0.5 - (1 - 2 * 0.01) * (c - a * b) / gain
    options = {"pairs": pairs, "distance": 50, "misalignment": 0.01}
    assert_brackets(
        qkdrate.rate(saved(text, tmp_path), **options, **IDEAL), gain * (1 - 2 * h(error))
    )


def test_a_certificate_of_bbm92_speaks_of_no_reference_states(tmp_path):
    qkdrate.rate("bbm92").save_certificate(tmp_path / "proof.json")
    words = str(qkdrate.verify(tmp_path / "proof.json"))
    assert "Nothing is assumed of the source" in words and "Alice measures a POVM" in words
    assert "Alice sends" not in words and "reference state" not in words


def test_faint_down_conversion_is_one_pair_now_and_then():
    options = {"distance": 30, "noise": 0.04, "dark_count": 0}
    faint, one = qkdrate.rate("bbm92", pairs=1e-6, **options), qkdrate.rate("bbm92", **options)
    assert faint.lower == pytest.approx(1e-6 * one.lower, rel=1e-4)


def test_dark_counts_alone_give_random_coincidences():
    for pairs, gain in ((None, 0.02**2), (0.1, (1 - 0.99**2) ** 2)):
        result = qkdrate.rate("bbm92", efficiency=0, dark_count=0.01, pairs=pairs)
        assert (result.p_pass, result.error_rate) == pytest.approx((gain, 0.5))


def test_an_entangled_state_of_ones_own():
    """cos t |00⟩ + sin t |11⟩ is pure, and three bases show that. So H(A|E) = H(A)."""
    bases = {
        "Z": {"probability": 1, "povm": {"H": [1, 0], "V": [0, 1]}},
        "X": {"probability": 0, "povm": {"D": QUBIT["0X"], "A": QUBIT["1X"]}},
        "Y": {"probability": 0, "povm": {"L": [0.6, 0.8j], "R": [0.8, -0.6j]}},
    }
    key, state = {"alice": ["H", "V"], "bob": ["V", "H"]}, [0, 0.6, 0.8j, 0]
    protocol = qkdrate.Protocol(
        alice={"bases": bases}, bob={"bases": bases}, key=key, channel={"state": state}
    )
    assert qkdrate.rate(protocol, **IDEAL).lower == pytest.approx(h(0.36), rel=1e-6)


def test_b92_without_loss_or_noise_keeps_every_conclusive_round():
    result = qkdrate.rate("b92", theta=1, **IDEAL)
    assert result.lower == pytest.approx(math.sin(1) ** 2 / 2, rel=1e-6)


def test_b92_bears_the_published_noise():
    """Matsumoto, arXiv:1301.5083: the depolarising rate 6.5%, which is 3/4 of `noise`."""
    assert qkdrate.rate("b92", noise=0.065 * 4 / 3, **IDEAL).lower > 0
    assert qkdrate.rate("b92", noise=0.068 * 4 / 3, **IDEAL).upper < 0


def test_b92_has_no_key_where_eve_can_tell_the_states_apart_as_often_as_they_arrive():
    result = qkdrate.rate("b92", theta=1, **IDEAL | {"efficiency": 1 - math.cos(1)})
    assert result.lower <= 0


def test_b92_has_no_squasher():
    """A squasher would keep the difference of the bases' mean outcomes within a qubit's range."""

    def widest(photons, theta=0.35):
        def mean(c, s):
            first, second = (
                [
                    math.comb(photons, k) ** 0.5 * x ** (photons - k) * y**k
                    for k in range(photons + 1)
                ]
                for x, y in ((c, s), (-s, c))
            )
            return np.outer(first, first) - np.outer(second, second)

        c, s = math.cos(theta / 2), math.sin(theta / 2)
        return np.linalg.eigvalsh(mean(c, s) - mean(c, -s))[-1]

    assert widest(1) == pytest.approx(2 * math.sin(0.35))
    assert widest(7) > 1.1 * widest(1)


@pytest.mark.parametrize("error", [0.0968, 0.0969])
def test_sarg04_has_the_published_threshold_once_the_kept_state_is_bell_diagonal(error):
    """Tamaki and Lo, Phys. Rev. A 73, 010302. So that step alone explains our higher one."""
    flip = error / (1 - error) / 2
    sent, kept = (np.array([QUBIT[k] for k in own]) for own in (("0Z", "0X"), ("1X", "1Z")))
    bell = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]])
    overlaps = np.array([abs(bell @ (kept @ s @ sent.T).ravel()) ** 2 for s in PAULI])
    weights = [[1 - 2 * flip + y, flip - y, y, flip - y] for y in np.linspace(0, flip, 201)]
    worst = max(entropy(*own / own.sum()) for own in weights @ overlaps)
    assert (worst < 1) == (error == 0.0968)


def sarg04_under(paulis):
    """H(A|E) of the kept rounds, from Eve's own states under a Pauli channel."""
    total, flipped = 0, {"0Z": "1Z", "1Z": "0Z", "0X": "1X", "1X": "0X"}
    for pair in itertools.product(("0Z", "1Z"), ("0X", "1X")):
        states = []
        for sent in pair:
            images = np.array(
                [p**0.5 * s @ QUBIT[sent] for p, s in zip(paulis, PAULI, strict=True)]
            )
            seen = images @ np.array([QUBIT[flipped[label]] for label in pair]).T
            states.append(seen @ seen.conj().T / 16)
        total += sum(map(von_neumann, states)) - von_neumann(sum(states))
    return total


@pytest.mark.parametrize("error", [0.02, 0.0968, 0.13])
def test_sarg04_is_the_worst_pauli_channel(error):
    """Tamaki and Lo's key ends at 9.68%. They twirl the kept rounds, which we need not."""
    noise = error / (1 - error)
    flip, passed = noise / 2, (1 + noise) / 4
    worst = minimize_scalar(
        lambda y: sarg04_under([1 - 2 * flip + y, flip - y, y, flip - y]),
        bounds=(0, flip),
        options={"xatol": 1e-12},
    )
    result = qkdrate.rate("sarg04", noise=noise, **IDEAL)
    assert result.lower == pytest.approx(worst.fun - passed * h(error), abs=1e-8)
    assert (result.p_pass, result.error_rate) == pytest.approx((passed, error))
    assert (result.lower > 0) == (error < 0.1)


def test_two_photons_give_key_in_sarg04_and_none_in_bb84():
    """Tamaki and Lo's two-photon key ends at an error rate of 2.71%."""
    options = {"intensities": [0.5, 0.1, 0.05, 0.02, 0], "distance": 50, "dark_count": 0}
    for name, gains in (("sarg04", True), ("bb84", False)):
        one, two = (qkdrate.rate(name, photons=n, noise=0.027, **options).lower for n in (1, 2))
        assert (two > 1.001 * one) == gains


def test_mdi_bb84_with_single_photons_is_bb84_in_the_half_that_the_relay_announces():
    """Lo, Curty and Qi, arXiv:1109.1473."""
    assert_brackets(qkdrate.rate("mdi-bb84", misalignment=0.03, **IDEAL), (1 - 2 * h(0.03)) / 2)


@pytest.mark.parametrize("rotation", [0, 0.7, math.pi / 2, -3])
def test_rfi_has_the_six_state_rate_at_every_rotation(rotation):
    assert_brackets(qkdrate.rate("rfi", rotation=rotation, noise=0.1, **IDEAL), six_state(0.05))


@pytest.mark.parametrize("d", [2, 3, 4, 5])
def test_bb84_in_any_dimension(d):
    """Sheridan and Scarani, arXiv:1003.5464."""
    result = qkdrate.rate("qudit-bb84", dimension=d, misalignment=0.06, **IDEAL)
    assert_brackets(result, math.log2(d) - 2 * (h(0.06) + 0.06 * math.log2(d - 1)))


def test_a_curve_can_scan_the_dimension():
    rates = qkdrate.curve("qudit-bb84", scan={"dimension": [2, 4]}, jobs=1, **IDEAL)["lower"]
    assert list(rates) == pytest.approx([1, 2], rel=1e-6)


@pytest.mark.parametrize("name", NEW[1:])
@pytest.mark.slow
def test_leaks_and_lasers_cost_key(name):
    options = {"noise": 0.005} | GIVEN.get(name, {})
    ideal = qkdrate.rate(name, **options).lower
    assert 0 < qkdrate.rate(name, epsilon=1e-4, **options).lower < ideal
    assert 0 < qkdrate.rate(name, intensities=[0.5, 0.05, 0], **options).lower < ideal


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("bbm92", {"epsilon": 1e-6}, "may be Eve's.*epsilon"),
        ("bbm92", {"intensities": [0.5, 0.1]}, "may be Eve's.*intensities"),
        ("bbm92", {"method": "phase-error"}, "conic method"),
        ("bb84", {"pairs": 0.1}, "unknown parameter"),
        ("sarg04", {"key_bases": "both"}, "no key basis"),
        ("sarg04", {"method": "phase-error"}, "conic method"),
        ("six-state-threshold", {"method": "phase-error"}, "conic method"),
        ("rfi", {"key_bases": "both"}, "frame"),
        ("qudit-bb84", {"dimension": 2.5}, "whole number"),
        ("qudit-bb84", {"optimise": "dimension"}, "cannot be optimised"),
        ("sarg04", {"optimise": "photons", "intensities": [0.5, 0.1]}, "cannot be optimised"),
        ("qudit-bb84", {"dimension": 1}, "between 2 and"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(name, options, reason):
    with pytest.raises(InputError, match=reason):
        qkdrate.rate(name, **options)


@pytest.mark.parametrize(
    ("name", "old", "new", "reason"),
    [
        ("sarg04", 'coin = "other"', 'coin = "same"', "overlap"),
        ("sarg04", 'coin = "other"', "", "all of them must"),
        ("bbm92", 'alice = ["0Z", "1Z"]', 'alice = ["0Z", "none"]', "unknown label"),
        ("bbm92", "[alice]", "[alice]\nepsilon = 0.1", "measures one of a pair"),
        ("bbm92", 'pairs = "pairs"', "state = [1, 0, 0]", "4 amplitudes"),
        ("bbm92", 'pairs = "pairs"', "pairs = 0.1\nstate = [1, 0, 0, 0]", "Drop state"),
    ],
)
def test_a_mistake_in_a_file_is_named(name, old, new, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        qkdrate.rate(saved(qkdrate.protocols(name).replace(old, new), tmp_path))
