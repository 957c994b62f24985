"""How ε_sec is shared among all the runs that could have been, and what that costs."""

import itertools
import json
import math
from fractions import Fraction

import pandas as pd
import pytest
from flint import arb

import qkdrate
from helpers import SAMPLES
from qkdrate.compiler import pools
from qkdrate.compiler.certificates import checked
from qkdrate.core.model.key_length import secrecy_share
from qkdrate.core.model.statement import HARMONIC_SUM, HARMONIC_TERMS, Run, RunKind

TABLE = pd.DataFrame({"basis": ["Z", "X"], "detections": [64000, 4000], "errors": [640, 40]})
CLASS_COUNTS = [64000, 3960, 40, 10**6 - 68000]
"""The kept rounds, the right and wrong detections of X, and all other pulses."""
RUN = {"pz": 0.8, "pulses": 1e6, "beta": 0.01}
LINK = {"distance": 43, "noise": 0.02, "sample": 0, "tally": "sifted"}


def tables(pulses, classes):
    for bars in itertools.combinations(range(pulses + classes - 1), classes - 1):
        yield [b - a - 1 for a, b in itertools.pairwise((-1, *bars, pulses + classes - 1))]


def share(counts, kind=RunKind.UNPLANNED, **flags):
    run = Run(kind, sum(counts), arb(0.1), arb(0.1), arb(0.1), {}, **flags)
    return float(secrecy_share(run, list(map(arb, counts))))


def formula(counts, open_ended):
    """A table's weight as docs/finite-key.md states it, in exact fractions."""
    total, classes = sum(counts), len(counts)
    even = Fraction(1, math.comb(total + classes - 1, classes - 1))
    factors = [Fraction(1, 43 * (count + 1)) for count in sorted(counts)]
    if open_ended:
        return (math.prod(factors) + even / (43 * total)) / 2
    return (math.prod(factors[:-1]) / classes + even) / 2


def test_the_harmonic_weights_sum_to_less_than_one():
    """H_n < ln n + γ + 1/(2n)."""
    assert math.log(HARMONIC_TERMS + 1) + 0.5773 < HARMONIC_SUM


@pytest.mark.parametrize("favours", [False, True])
@pytest.mark.parametrize("classes", [1, 2, 3, 4])
def test_the_shares_of_all_runs_sum_to_at_most_one(monkeypatch, classes, favours):
    """The constant is lowered to what these few N need, or else no mistake could show."""
    most = 12
    harmonic = sum(1 / arb(n) for n in range(1, most + 2))
    monkeypatch.setattr("qkdrate.core.model.key_length.HARMONIC_SUM", harmonic)
    every = [list(tables(pulses, classes)) for pulses in range(1, most + 1)]
    for of_one_size in every:
        fixed = sum(share(counts, favours_small_counts=favours) for counts in of_one_size)
        assert 0.5 < fixed <= 1 + 1e-12
    flags = {"open_ended": True, "favours_small_counts": favours}
    assert 0.5 < sum(share(counts, **flags) for counts in itertools.chain(*every)) <= 1
    assert 0.9 < sum(share([n], RunKind.PLANNED, **flags) for n in range(1, most + 1)) <= 1


@pytest.mark.parametrize("open_ended", [False, True])
def test_a_run_with_no_plan_pays_the_formula(open_ended, tmp_path):
    result = qkdrate.length("bb84", data=TABLE, open_ended=open_ended, **RUN)
    price = -math.log2(1e-10 * formula(CLASS_COUNTS, open_ended)) / 0.01
    assert result.budget["finite_size"] == pytest.approx(price, rel=1e-12)
    result.save_certificate(tmp_path / "key.json")
    verdict = qkdrate.verify(tmp_path / "key.json")
    assert verdict.key_bits == result.key_bits > 0
    assert ("1000000, was fixed before the run" in str(verdict)) != open_ended


def test_a_certificate_cannot_pick_its_price_after_the_counts(tmp_path):
    """Each price is valid alone, but the better of two would spend more than ε_sec."""
    result = qkdrate.length("bb84", data=TABLE, **RUN)
    result.save_certificate(path := tmp_path / "key.json")
    content = json.loads(path.read_text())
    del content["problem"]["run"]["favours_small_counts"]
    path.write_text(json.dumps(content | {"key_bits": 1, "lower": 1e-6}))
    with pytest.raises(qkdrate.ProofError, match="favours_small_counts"):
        qkdrate.verify(path)


def test_a_rounded_qber_pays_for_the_largest_counts_that_it_allows():
    table = TABLE.drop(columns="errors").assign(qber=["0.010", "0.010"])
    result = qkdrate.length("bb84", data=table, **RUN)
    possible = ([64000, 4000 - wrong, wrong, CLASS_COUNTS[-1]] for wrong in range(39, 42))
    price = max(-math.log2(1e-10 * formula(counts, False)) / 0.01 for counts in possible)
    assert price <= result.budget["finite_size"] < 1.002 * price


@pytest.fixture(scope="module")
def plan():
    return qkdrate.rate("bb84", **RUN, **LINK)


def test_a_planned_run_pays_for_its_open_end(plan, tmp_path):
    fixed = qkdrate.length(plan, data=TABLE)
    result = qkdrate.length(plan, data=TABLE, pulses=1e6, open_ended=True)
    assert fixed.key_bits - result.key_bits == pytest.approx(math.log2(43e6) / 0.01, abs=1)
    assert result.notes[-1] == fixed.notes[-1] and "fingerprint is" in result.notes[-1]
    result.save_certificate(path := tmp_path / "key.json")
    assert qkdrate.verify(path).key_bits == result.key_bits
    content = json.loads(path.read_text())
    path.write_text(json.dumps(content | {"key_bits": fixed.key_bits}))
    with pytest.raises(qkdrate.ProofError, match="proves only"):
        qkdrate.verify(path)


def test_another_number_of_pulses_than_the_plans_is_an_open_end(plan):
    result = qkdrate.length(plan, data=TABLE, pulses=1.01e6)
    assert result.budget["finite_size"] == pytest.approx(math.log2(43 * 1.01e6 / 1e-10) / 0.01)
    assert "price of --open-ended" in str(result) and "0, was fixed before" not in str(result)
    assert "open_ended" not in qkdrate.length(plan, data=TABLE, pulses=1e6).parameters


def test_a_number_of_pulses_that_only_the_plan_gives_is_flagged(plan):
    def is_flagged(table, **options):
        notes = qkdrate.length(plan, data=table, **options).notes
        return any(n.startswith("Warning") and "the plan's 1,000,000 pulses" in n for n in notes)

    assert is_flagged(TABLE)
    assert not is_flagged(TABLE, pulses=1e6)
    assert not is_flagged(TABLE.assign(pulses=[640_000, 40_000]))


def test_an_open_ended_run_does_not_borrow_the_plans_number_of_pulses(plan):
    with pytest.raises(qkdrate.InputError, match="its own number of pulses"):
        qkdrate.length(plan, data=TABLE, open_ended=True)


def test_a_plan_can_be_made_for_an_open_end(plan):
    prediction = qkdrate.rate("bb84", open_ended=True, **RUN, **LINK)
    assert plan.key_bits - prediction.key_bits == pytest.approx(math.log2(43e6) / 0.01, abs=1)
    assert qkdrate.length(prediction, data=TABLE, pulses=1e6).parameters["open_ended"] is True


def test_the_weights_end_at_1e18_pulses(plan, tmp_path):
    with pytest.raises(qkdrate.InputError, match="at most 1e18"):
        qkdrate.rate("bb84", open_ended=True, **RUN | {"pulses": 2e18}, **LINK)
    plan.save_certificate(path := tmp_path / "plan.json")
    content = json.loads(path.read_text())
    content["problem"]["run"] |= {"pulses": 2 * 10**18, "open_ended": True}
    path.write_text(json.dumps(content))
    with pytest.raises(qkdrate.ProofError, match="at most 1e18"):
        qkdrate.verify(path)


def test_the_tests_of_fit_share_their_risk_among_all_sizes():
    """A row's pulses that are 6σ off refuse a fixed run, and an open-ended one needs 8σ."""
    assert sum(pools.false_alarm(n, True) for n in range(1, 10**4)) < pools.FALSE_ALARM / 4

    def off_by(sigmas, **more):
        table = TABLE.assign(pulses=[640000 + 480 * sigmas, 40000])
        return qkdrate.length("bb84", data=table, **RUN, **more)

    assert off_by(6, open_ended=True).key_bits > 0
    for sigmas, open_ended in ((6, False), (9, True)):
        with pytest.raises(qkdrate.ImpossibleData, match="stated probability"):
            off_by(sigmas, open_ended=open_ended)


def test_an_open_end_is_for_finite_keys_and_is_on_or_off():
    with pytest.raises(qkdrate.InputError, match="for a finite key"):
        qkdrate.rate("bb84", open_ended=True)
    with pytest.raises(qkdrate.InputError, match="true or false"):
        qkdrate.length("bb84", data=TABLE, open_ended="no", **RUN)


def test_a_stored_length_keeps_the_price_that_it_had(precise):
    path = SAMPLES / "certificate-v2-unplanned-length.json"
    stored = json.loads(path.read_text())
    assert qkdrate.verify(path).key_bits == stored["key_bits"]
    assert checked(stored)[1].key_bits == stored["key_bits"]
