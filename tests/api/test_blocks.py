"""The lengths of a log's blocks, against those of each block on its own."""

import csv
import io
import json
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

import qkdrate
from helpers import ROOT
from qkdrate.api import blocks
from qkdrate.diagnostics import goodness_of_fit
from qkdrate.diagnostics.known_attacks import KnownAttacks
from simulated_log import KEPT, log_text

SOURCE = {"pz": 0.8, "intensities": (0.5, 0.1, 0), "intensity_probabilities": (0.7, 0.2, 0.1)}
SOURCE |= {"sample": 0, "beta": 2e-3}


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "plan.json"
    link = {"distance": 50, "misalignment": 0.01, "pulses": 1.2e8, "tally": "sifted"}
    qkdrate.rate("bb84", **link, **SOURCE).save_certificate(path)
    return path


def log(count):
    return pd.read_csv(io.StringIO(log_text(count)))


def alone(protocol, rows, **options):
    run = {"pulses": rows["block_pulses"].iloc[0], "leaked": rows["leaked"].iloc[0]}
    table = rows.drop(columns=["block", "block_pulses", "leaked"])
    return qkdrate.length(protocol, data=table, open_ended=True, **run, **options)


def test_the_example_is_the_simulated_log():
    example = pd.read_csv(ROOT / "examples/blocks.csv", comment="#")
    kept = example.query("intensity == 0.5 and basis == 'Z'")["detections"]
    assert list(example) == list(log(1)) and kept.tolist() == [KEPT] * 24


@pytest.mark.parametrize("is_planned", [True, False])
@pytest.mark.slow
def test_each_block_gets_the_length_that_it_would_get_alone(plan, is_planned):
    protocol, options = (plan, {}) if is_planned else ("bb84", SOURCE)
    frame = log(2)
    keys = qkdrate.length(protocol, data=frame, blocks="block", open_ended=True, **options)
    expected = [alone(protocol, rows, **options).key_bits for _, rows in frame.groupby("block")]
    assert keys["key_bits"].tolist() == pytest.approx(expected, abs=0 if is_planned else 2)
    assert keys.attrs["key_bits"] == keys["key_bits"].sum() > 0
    assert (keys.attrs["secrecy"], keys.attrs["correctness"]) == (2e-10, 2e-15)
    signal = frame.query("intensity == 0.5 and basis == 'Z'")
    assert keys["qber"].tolist() == pytest.approx((signal["errors"] / KEPT).tolist())
    transmittances = (KEPT / signal["pulses"] / 0.5).tolist()
    assert (10 ** (-keys["loss_db"] / 10)).tolist() == pytest.approx(transmittances, rel=1e-3)
    assert "depended on announcements alone" in " ".join(keys.attrs["assumptions"])


@pytest.mark.slow
def test_the_plan_is_proven_once_and_many_blocks_need_no_solve(plan):
    with (
        patch.object(blocks, "plan_weights", wraps=blocks.plan_weights) as proofs,
        patch.object(goodness_of_fit, "attempts", wraps=goodness_of_fit.attempts) as solves,
    ):
        keys = qkdrate.length(plan, data=log(30), blocks="block", open_ended=True, jobs=1)
    assert keys["key_bits"].min() > 0 and proofs.call_count == 1 and solves.call_count < 20


@pytest.mark.slow
def test_known_attacks_refuse_the_same_blocks_as_a_solve(plan):
    """The vacuum gets ever more clicks in X alone, which no attack can cause."""
    honest = log(1)
    steps = []
    for step in range(16):
        rows = honest.assign(block=step)
        rows.loc[5, ["detections", "errors"]] += [4 * step, 2 * step]
        steps.append(rows)
    run = {"data": pd.concat(steps), "blocks": "block", "open_ended": True, "jobs": 1}
    quick = qkdrate.length(plan, **run)
    with patch.object(KnownAttacks, "explain", return_value=False):
        solved = qkdrate.length(plan, **run)
    assert quick["key_bits"].tolist() == solved["key_bits"].tolist()
    assert 2 < (quick["failure"] != "").sum() < 12


@pytest.mark.slow
def test_a_bad_block_is_named_and_the_others_go_on(plan, cli):
    frame = log(4)
    frame.loc[(frame["block"] == 2) & (frame["basis"] == "X"), ["detections", "errors"]] = 0
    frame.iloc[:-1].to_csv("log.csv", index=False)  # the last block is still being written
    Path("proofs").mkdir()
    Path("proofs/block-2.json").write_text("from an earlier call")
    outputs = "--output keys.csv --certificate proofs --report keys.html --json"
    status, out, errors = cli(f"length {plan} --data log.csv --blocks block --open-ended {outputs}")
    result = json.loads(out)
    assert status == 1 and [row["block"] for row in result["blocks"]] == [1, 2, 3, 4]
    assert ["key_bits" in row for row in result["blocks"]] == [True, False, True, False]
    assert "block 2 gets no key: the counts do not fit" in errors
    assert "block 4 gets no key: the table has no row for X at intensity 0" in errors
    assert result["secrecy"] == 4e-10
    written = pd.read_csv("keys.csv")["key_bits"]
    assert written.sum() == result["key_bits"] and written[1] == 0
    proofs = sorted(Path("proofs").iterdir())
    assert [path.name for path in proofs] == ["block-1.json", "block-3.json"]
    assert [qkdrate.verify(path).key_bits for path in proofs] == [written[0], written[2]]
    page = Path("keys.html").read_text("utf-8")
    assert f"{result['key_bits']:,} <span>bits from 4" in page and "<svg" in page
    assert page.count("Refused: ") == 2
    assert "<dd>log.csv</dd>" in page and "Blocks with no key" in page
    assert page.count("Each block is a run of its own") == 1


@pytest.mark.slow
def test_labels_stay_text(plan, cli):
    frame = log(2)
    frame["block"] = frame["block"].map({1: "=1+1", 2: "../<b>"})
    frame.to_csv("log.csv", index=False)
    outputs = "--output keys.csv --certificate proofs --report keys.html"
    assert cli(f"length {plan} --data log.csv --blocks block {outputs}")[0] == 0
    with Path("keys.csv").open() as file:
        assert [row["block"] for row in csv.DictReader(file)] == ["'=1+1", "../<b>"]
    assert {path.name for path in Path("proofs").iterdir()} == {
        "block-number-1.json",
        "block-number-2.json",
    }
    assert "../&lt;b&gt;" in Path("keys.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_number_of_processes_changes_no_result(plan, monkeypatch):
    monkeypatch.setattr(blocks, "_PLANNED_BATCH", 2)
    run = {"data": log(6), "blocks": "block", "open_ended": True}
    assert qkdrate.length(plan, jobs=2, **run).equals(qkdrate.length(plan, jobs=1, **run))


def test_blocks_of_different_sizes_ask_for_an_open_end():
    frame = log(2).assign(leaked=1000)
    notes = " ".join(qkdrate.length("bb84", data=frame, blocks="block", **SOURCE).attrs["notes"])
    assert "add --open-ended" in notes and "Shannon limit in 2 of the blocks" in notes


def test_a_mistake_in_the_options_is_no_blocks_fault(plan, cli):
    log(2).drop(columns="block_pulses").to_csv("log.csv", index=False)
    for options, reason in [
        (f"{plan} --blocks block --open-ended", "a column block_pulses"),
        ("bb84 --blocks block", "--pz"),
        (f"{plan} --blocks block --certificate key.json", "give a folder"),
        (f"{plan} --blocks block --sum-over block", "the same column"),
        (f"{plan} --output keys.csv", "are for --blocks"),
    ]:
        status, _, errors = cli(f"length {options} --data log.csv")
        assert status == 2 and reason in errors


def test_the_rounds_of_a_continuous_source_are_its_coincidences():
    run = {"data": ROOT / "tests/faults/pairs/run.csv", "pz": 0.5}
    with pytest.raises(qkdrate.InputError, match=r"coincidences themselves.*--open-ended"):
        qkdrate.length("bbm92", **run)
    result = qkdrate.length("bbm92", pulses=32300, open_ended=True, beta=0.05, **run)
    # 1 − h(262/8043) − 1.16 h(211/8120) is 0.591 for an endless run.
    assert 0 < result.key_bits < 0.591 * 8120 and "all the coincidences" in str(result)
