"""The advice on key that is left behind, against what following it gives."""

import json
import re
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

import qkdrate
from helpers import ROOT
from qkdrate.api.better_choices import better_choices

DECOYS = {"intensities": (0.5, 0.2, 0), "intensity_probabilities": (0.5, 0.4, 0.1)}
LINK = {"distance": 50, "misalignment": 0.01}
TABLE = pd.DataFrame({"basis": ["Z", "X"], "detections": [64000, 4000], "errors": [640, 40]})


def gain(result, words):
    (sentence,) = (sentence for sentence in better_choices(result) if words in sentence)
    return int(re.search(r"about (\d+)% more", sentence)[1]) / 100


def test_all_intensities():
    result, better = (
        qkdrate.rate("bb84", **LINK, **DECOYS, key_intensities=which) for which in (None, "all")
    )
    assert gain(result, "--key-intensities all") == pytest.approx(
        better.rate / result.rate - 1, abs=0.006
    )
    assert better_choices(better) == ()


def test_even_bases_give_twice_the_key():
    assert gain(qkdrate.rate("bb84", pz=0.5, **LINK), "--key-bases both") == 1


def test_a_finished_run_gets_advice_for_the_next():
    run = {"pz": 0.8, "pulses": 1e6}
    result = qkdrate.length("bb84", data=TABLE, **run)
    link = {"efficiency": 0.1, "dark_count": 0, "misalignment": 0.01}
    plan = qkdrate.rate("bb84", sample=0, tally="sifted", **link, **run)
    assert gain(result, "a plan") == pytest.approx(plan.rate / result.rate - 1, abs=0.01)
    assert all(sentence.startswith("For the next run") for sentence in better_choices(result))
    assert "must not be picked by its counts" in better_choices(result)[-1]


@pytest.mark.slow
def test_both_bases_pay_for_their_sample_and_their_error_correction():
    table = TABLE.assign(detections=2_500_000, errors=25_000)
    run = {"pz": 0.5, "pulses": 1e8}
    result = qkdrate.length("bb84", data=table, leaked=300_000, **run)
    link = {"efficiency": 0.1, "dark_count": 0, "misalignment": 0.01, "ec_inefficiency": 1.485}
    best = qkdrate.rate("bb84", key_bases="both", tally="sifted", **link, **run)
    assert 0.6 < gain(result, "--key-bases both") < best.rate / result.rate - 1 < 1


def test_nothing_is_solved_where_nothing_can_be_gained():
    results = [
        qkdrate.rate("bb84", **LINK),
        qkdrate.rate("bb84", pz=0.9, intensities=(0.5, 0.1, 0), **LINK),
        qkdrate.rate("mdi", alpha=0.2),
    ]
    with patch("qkdrate.api.better_choices.Point") as point:
        assert not any(map(better_choices, results)) and not point.called


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_report_has_the_advice(cli):
    line = "length bb84 --pulses 3e9 --pz 0.8 --intensity-probabilities 0.7,0.2,0.1 --beta 0.006"
    line += f" --data {ROOT / 'tests/faults/log/summed.csv'}"
    assert "For the next run" in cli(line)[1]
    assert "For the next run" in json.loads(cli(f"{line} --json")[1])["notes"][-1]
    cli("rate bb84 --pz 0.5 --report page.html")
    assert "--key-bases both" in Path("page.html").read_text("utf-8")
