import json

import pytest

import qkdrate
from helpers import IDEAL, QUBIT, TABLES, bb84_description, h
from qkdrate.reports.key_breakdown import key_breakdown


def test_each_line_is_the_closed_form_without_that_imperfection():
    """t [1 - h(e) - f h(e)], after Shor and Preskill."""

    def expected(fibre=0.1, detector=0.5, error=0.02, f=1.2):
        return fibre * detector * (1 - (1 + f) * h(error))

    devices = {"efficiency": 0.5, "dark_count": 0, "noise": 0.04, "ec_inefficiency": 1.2}
    budget = qkdrate.budget(qkdrate.rate("bb84", distance=25, loss_db=5, **devices))
    lines = {
        "channel loss": expected(fibre=1),
        "detector loss": expected(detector=1),
        "errors": expected(error=0),
        "error correction": expected(f=1),
    }
    assert list(budget.without) == list(lines)
    assert budget.without == pytest.approx(lines, rel=1e-6)
    assert "not security claims" in repr(budget)


def test_what_a_protocol_states_itself_is_removed_too():
    alice = {"states": QUBIT, "epsilon": 1e-4}
    stated = bb84_description(alice=alice, channel={"intensities": [0.5, 0.1, 0]})
    without = qkdrate.budget(qkdrate.rate(qkdrate.Protocol(**stated), **IDEAL)).without
    plain = qkdrate.Protocol(**bb84_description())
    assert without == pytest.approx(
        {
            "multi-photon pulses": qkdrate.rate(plain, epsilon=1e-4, **IDEAL).rate,
            "epsilon": qkdrate.rate(plain, intensities=[0.5, 0.1, 0], **IDEAL).rate,
        }
    )


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("bb84 --noise 0.3", "most: with no noise or misalignment, there would be 7.29e-01"),
        ("bb84 --distance 300", "also comes back with no dark counts (7.29e-07)"),
        ("bb84 --noise 0.3 --epsilon 0.4", "does not bring key back"),
        (
            f"bb84 --pz 0.8 --delta 0.1 --epsilon 0.02 --data '{TABLES}/counts-1e9.csv'",
            "epsilon = 0",
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.exhaustive(every=2)
def test_no_key_says_what_would_help(cli, line, advice):
    assert advice in " ".join(cli(f"rate {line}")[1].split())
    assert advice in json.loads(cli(f"rate {line} --json")[1])["notes"][-1]


def test_errors_in_counts_can_be_what_ends_the_key(tmp_path):
    def counts(setting, outcome):
        if setting[1] != outcome[1]:
            return 500_000
        return 850_000 if setting == outcome else 150_000

    rows = [f"{j},{k},{counts(j, k)}" for j in QUBIT for k in QUBIT]
    rows += [f"{j},none,18000000" for j in QUBIT]
    (tmp_path / "noisy.csv").write_text("\n".join(["setting,outcome,count", *rows]))
    budget = qkdrate.budget(qkdrate.rate("bb84", pz=0.5, data=tmp_path / "noisy.csv"))
    assert budget.rate == budget.without["error correction"] == 0
    # A tenth arrives, and a quarter of that is kept.
    assert 0.024 < budget.without["errors"] < 0.025
    assert "no errors in the counts" in budget.advice


def test_a_block_that_is_too_short_is_named():
    """An endless block has pz² t [1 - 2 h(e)]."""
    result = qkdrate.rate("bb84", pulses=300, pz=0.7, sample=0, noise=0.04, **IDEAL)
    budget = qkdrate.budget(result)
    assert budget.without["finite size"] == pytest.approx(0.49 * (1 - 2 * h(0.02)), rel=1e-6)
    assert "most: with an endless block" in budget.advice


def test_the_accounts_split_the_raw_key():
    result = qkdrate.rate("bb84", noise=0.04, **IDEAL | {"efficiency": 0.5, "ec_inefficiency": 1.2})
    cost = h(0.02) / 2
    parts = {"raw key": 0.5, "what Eve may know": cost, "error correction": 1.2 * cost}
    assert key_breakdown(result) == pytest.approx(parts | {"key": 0.5 - 2.2 * cost}, rel=1e-6)
