"""A key from the X basis, and what a plan leaves open. See ../faults/README.md for the files."""

import pytest

import qkdrate
from helpers import IDEAL, ROOT, assert_brackets, h

FAULTS = ROOT / "tests/faults"
WITH_A_KEY_BASIS = {
    "bb84": {"intensities": [0.5, 0.1, 0]},
    "three-state": {"epsilon": 1e-5},
    "passive-bb84": {},
    "six-state": {},
    "six-state-threshold": {},
    "rfi": {"rotation": 1},
    "qudit-bb84": {},
    "bbm92": {"pairs": 0.05},
    "mdi-bb84": {"rotation": 0.05},
}


def test_a_table_whose_key_basis_is_called_x():
    run = {"pulses": 2e9, "intensity_probabilities": [0.7, 0.2, 0.1]}
    result = qkdrate.length("bb84", data=FAULTS / "key-in-x/run.csv", key_bases="x", pz=0.15, **run)
    renamed = qkdrate.length("bb84", data=FAULTS / "key-in-x/renamed.csv", pz=0.85, **run)
    assert result.key_bits == renamed.key_bits >= 3_728_372


@pytest.mark.parametrize("name", WITH_A_KEY_BASIS)
def test_without_a_flaw_the_two_bases_give_the_same_rate(name, tmp_path):
    options = {"distance": 30, "misalignment": 0.01} | WITH_A_KEY_BASIS[name]
    from_x, from_z = (qkdrate.rate(name, key_bases=bases, **options) for bases in "xz")
    assert from_x.lower == pytest.approx(from_z.lower, rel=1e-6) and from_x.parameters["pz"] == 0
    from_x.save_certificate(tmp_path / "proof.json")
    assert qkdrate.verify(tmp_path / "proof.json").lower == from_x.lower > 0
    (tmp_path / "x.toml").write_text(qkdrate.protocols(name, key_bases="X"), encoding="utf-8")
    assert qkdrate.rate(tmp_path / "x.toml", **options).lower == from_x.lower


@pytest.mark.parametrize("method", ["conic", "phase-error"])
def test_pz_stays_the_probability_of_z(method):
    """Shor and Preskill's rate, for the rounds in which both choose X."""
    result = qkdrate.rate("bb84", key_bases="x", pz=0.2, misalignment=0.03, method=method, **IDEAL)
    assert_brackets(result, 0.8**2 * (1 - 2 * h(0.03)))


@pytest.mark.parametrize("name", ["bb84", "three-state"])
def test_the_phase_error_method_treats_the_two_bases_alike(name):
    options = {"method": "phase-error", "misalignment": 0.01, "epsilon": 1e-6}
    from_x, from_z = (qkdrate.rate(name, key_bases=bases, **options) for bases in "xz")
    assert from_x.lower == pytest.approx(from_z.lower, rel=1e-6)


@pytest.mark.parametrize(("name", "share"), [("bb84", 1), ("six-state", 0.5), ("mdi-bb84", 1)])
@pytest.mark.exhaustive(every=3)
def test_a_plan_for_x_is_the_mirror_of_that_for_z(name, share):
    options = {"distance": 30, "misalignment": 0.01, "pulses": 1e9, "tally": "sifted"}
    from_x, from_z = (qkdrate.rate(name, key_bases=bases, **options) for bases in "xz")
    assert from_x.key_bits == pytest.approx(from_z.key_bits, rel=1e-3) and from_x.key_bits > 0
    assert from_x.parameters["pz"] == pytest.approx(share * (1 - from_z.parameters["pz"]), rel=0.1)


@pytest.mark.parametrize("name", ["b92", "sarg04", "mdi"])
def test_x_is_refused_where_there_is_no_key_basis(name):
    with pytest.raises(qkdrate.InputError, match="has no key basis"):
        qkdrate.rate(name, key_bases="x")


def test_a_plan_does_not_vary_a_pz_that_the_protocol_no_longer_reads(tmp_path):
    text = qkdrate.protocols("bb84").replace('"pz", min', "0.9, min")
    (tmp_path / "fixed.toml").write_text(text, encoding="utf-8")
    options = {"pulses": 1e9, "sample": 0, "beta": 1e-3}
    fixed = qkdrate.rate(tmp_path / "fixed.toml", **options)
    assert fixed.key_bits == qkdrate.rate("bb84", pz=0.9, **options).key_bits > 0


def test_a_plan_for_intensities_that_depend_on_the_basis():
    options = {"distance": 50, "pulses": 1e12, "tally": "sifted", "sample": 0, "beta": 6e-6}
    plan = qkdrate.rate(FAULTS / "four-intensities/four.toml", **options)
    assert plan.key_bits > 0 and "pz" not in plan.parameters


@pytest.mark.parametrize(("misalignment", "is_advised"), [(0.008, True), (0.2, False)])
@pytest.mark.exhaustive
def test_the_full_tally_is_advised_only_where_it_gives_key(misalignment, is_advised):
    options = {"intensities": [0.45, 0.15], "intensity_probabilities": [0.75, 0.25], "sample": 0}
    options |= {"distance": 40, "misalignment": misalignment, "pulses": 1e15}
    sifted = qkdrate.rate(FAULTS / "time-bin/bins.toml", tally="sifted", **options)
    advice = qkdrate.budget(sifted).advice
    assert sifted.key_bits == 0
    assert advice.startswith("What would help most: with the full tally") == is_advised
    assert ("--tally full" in advice) == is_advised
