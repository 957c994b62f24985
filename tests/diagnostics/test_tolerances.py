"""Simulated runs with one known fault each: the refusal names it, and what it names does fit.

The counts are drawn from the threshold detectors of `fock_detectors`, and from none of our code.
"""

import itertools
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import qkdrate
from helpers import QUBIT, ROOT, bb84_description
from qkdrate.diagnostics import tolerances
from soundness import fock_detectors as fock

PULSES, TRANSMITTANCE = 10**11, 0.05
SHARES = {0.5: 0.6, 0.1: 0.2, 0.002: 0.2}
DECOYS = {"intensities": tuple(SHARES), "intensity_probabilities": tuple(SHARES.values())}
BASES = {basis: (0.5, {bit + basis: QUBIT[bit + basis] for bit in "01"}) for basis in "ZX"}
PASSIVE = {label: 0.5 * np.array(vector) for label, vector in QUBIT.items()}


def run(is_passive=False, efficiencies=(), darks=(), turned=0.0, means=None):
    """Counts of BB84, in which 0X is `turned` by an angle.

    With `means` the source is a laser, and they are the true intensities of those that are off.
    """
    detectors = fock.Detectors(
        {label: np.eye(1) * dict(efficiencies).get(label, 1) for label in QUBIT},
        dict.fromkeys(QUBIT, 1e-7) | dict(darks),
    )
    povms = [
        fock.passive(PASSIVE, detectors, n)
        if is_passive
        else fock.active(BASES, detectors, n, True)
        for n in range(2 if means is None else 7)
    ]
    shares, rows = {None: 1} if means is None else SHARES, {}
    for (label, vector), (mean, share) in itertools.product(QUBIT.items(), shares.items()):
        angle = np.arctan2(vector[1], vector[0]) + 0.05 + (turned if label == "0X" else 0)
        arrivals = [1 - TRANSMITTANCE, TRANSMITTANCE]
        if means is not None:
            arrivals = poisson.pmf(range(len(povms)), TRANSMITTANCE * means.get(mean, mean))
        photon, copies, chances = [np.cos(angle), np.sin(angle)], np.ones(1), 0
        for n, (weight, povm) in enumerate(zip(arrivals, povms, strict=True)):
            state, copies = fock.symmetric(2, n).T @ copies, np.kron(copies, photon)
            chances += weight * np.array([state @ element @ state for element in povm.values()])
        rows[label, mean] = chances.clip(0) * share / 4
    chances = np.array(list(rows.values()))
    counts = np.random.default_rng(0).multinomial(PULSES, chances.ravel() / chances.sum())
    frame = pd.DataFrame(counts.reshape(chances.shape), columns=list(povms[0]))
    frame.insert(0, "setting", [label for label, _ in rows])
    return frame if means is None else frame.assign(intensity=[mean for _, mean in rows])


def analyse(verb, data, bob=(), **options):
    options |= DECOYS if "intensity" in data else {}
    options |= {"beta": 1e-4} if verb is qkdrate.length else {}
    if "multiple" not in data:
        return verb("bb84", data=data, pz=0.5, **options)
    description = bb84_description(bob={"detectors": PASSIVE} | dict(bob))
    return verb(qkdrate.Protocol(**description), data=data, **options)


def refusal_of(call, *arguments, **options):
    with pytest.raises(qkdrate.ImpossibleData) as refusal:
        call(*arguments, **options)
    return str(refusal.value)


def suggestions(message):
    """The options of each suggestion, as Python takes them."""
    return [
        {
            flag.replace("-", "_"): tuple(map(float, value.split(",")))
            for flag, value in re.findall(r"--([a-z-]+) (\S+)", line)
        }
        for line in message.splitlines()
        if line.startswith("  --")
    ]


WEAK, NOISY = {"efficiencies": {"1Z": 0.96}}, {"darks": {"0X": 2e-5}}
FOUR = {"is_passive": True}
FAULTS = {
    "a weak detector": (qkdrate.length, WEAK, "efficiency_error", 0.04 / 1.96),
    "a weak detector of four": (qkdrate.rate, WEAK | FOUR, "efficiency_error", 0.04 / 1.96),
    "a noisy detector": (qkdrate.length, NOISY, "dark_count_range", 2e-5),
    "a noisy detector of four": (qkdrate.length, NOISY | FOUR, "dark_count_range", 2e-5),
    "a state that is turned": (qkdrate.length, {"turned": 0.1}, "epsilon", np.sin(0.1) ** 2),
}
"""What is asked for, the fault, its option, and the most that the option can need."""


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
@pytest.mark.exhaustive(every=2)
def test_the_true_cause_is_named_and_fits(fault):
    verb, really, option, most = FAULTS[fault]
    data = run(**really)
    message = refusal_of(analyse, verb, data)
    (named,) = (options for options in suggestions(message) if list(options) == [option])
    assert named[option][-1] <= 1.12 * most
    assert analyse(verb, data, **named).rate > 0
    assert "must come from a calibration" in message
    assert "must not be picked to make the counts fit" in message
    assert "Furthest off" not in message
    assert "In conflict" not in message


@pytest.mark.parametrize("is_passive", [False, True])
def test_a_run_with_no_fault_fits(is_passive):
    assert analyse(qkdrate.length, run(is_passive)).key_bits > 0


@pytest.mark.slow
def test_with_a_plan_the_protocol_must_take_its_place():
    source = DECOYS | {"intensities": (0.4, 0.1, 0.002), "signal": 0.5}
    plan = qkdrate.rate("bb84", pz=0.5, pulses=PULSES, beta=1e-4, sample=0, **source)
    data = run(means={0.1: 0.15})
    message = refusal_of(qkdrate.length, plan, data=data)
    assert "give the protocol and its options in place of the plan" in message
    (named,) = (options for options in suggestions(message) if "intensity_error" in options)
    assert analyse(qkdrate.length, data, **named).key_bits >= 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_weakest_intensity_that_is_dim_is_suspected():
    message = refusal_of(analyse, qkdrate.length, run(means={0.002: 5e-4}))
    (named,) = (options for options in suggestions(message) if "weakest_floor" in options)
    assert 0.25 * 0.7 < named["weakest_floor"][0] < 1


@pytest.mark.slow
def test_a_datasheets_efficiency_is_suspected():
    """The file's efficiency is 1% above that of the run, so an error of 0.005 covers it."""
    folder = ROOT / "tests/faults/cow"
    options = {"data": folder / "run.csv", "pulses": 1e11}
    (named,) = suggestions(refusal_of(qkdrate.length, folder / "cow-datasheet.toml", **options))
    assert 0 < named["efficiency_error"][0] < 0.005


@pytest.mark.slow
def test_a_tolerance_that_is_given_is_only_raised():
    message = refusal_of(analyse, qkdrate.length, run(**WEAK), efficiency_error=0.01)
    assert 0.01 < suggestions(message)[0]["efficiency_error"][0] < 0.023


@pytest.mark.slow
def test_two_faults_are_explained_by_a_pair():
    data = run(efficiencies={"0Z": 0.97, "1Z": 0.97}, turned=0.3)
    message = refusal_of(analyse, qkdrate.length, data)
    (pair,) = suggestions(message)
    assert "These together would" in message
    assert list(pair) == ["efficiency_error", "epsilon"]
    assert analyse(qkdrate.length, data, **pair).key_bits >= 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_files_ranges_are_widened_in_its_own_terms():
    """Every detector has 1e-7, which the file's lower end for 0X rules out."""
    ranges = {label: [0, 2e-7] for label in QUBIT} | {"0X": [1e-4, 2e-4]}
    data = run(is_passive=True)
    message = refusal_of(analyse, qkdrate.length, data, {"dark_counts": ranges})
    assert "--dark-count-range" not in message
    (line,) = re.findall(r"  (bob\.dark_counts = \{.*\})  \(fewer dark counts", message)
    assert analyse(qkdrate.length, data, tomllib.loads(line)["bob"]).key_bits > 0


@pytest.mark.slow
def test_an_option_that_the_receiver_refuses_is_not_suggested():
    lossless = {"detectors": {label: row * 2**0.5 for label, row in PASSIVE.items()}}
    message = refusal_of(analyse, qkdrate.length, run(**WEAK | FOUR), lossless)
    assert "--efficiency-error" not in message
    assert "State their absolute efficiency" in message


def test_a_dead_detector_is_named():
    message = refusal_of(analyse, qkdrate.length, run(efficiencies={"1X": 0}))
    assert "The detector 1X has" in message
    assert not suggestions(message)


@pytest.mark.slow
def test_what_catches_a_refusal_does_not_search(monkeypatch):
    monkeypatch.setattr(tolerances, "_explanation", None)
    options = {"data": run(**WEAK), "pz": 0.5}
    curve = qkdrate.curve("bb84", scan={"efficiency_error": [0, 0.03]}, jobs=1, **options)
    assert [bool(failure) for failure in curve.failure] == [True, False]
    budget = qkdrate.budget(qkdrate.rate("bb84", efficiency_error=0.03, **options))
    assert budget.without["uncertain efficiencies"] is None
