"""A value in a protocol file counts exactly as a given one, and stored proofs stay as they were.

The lengths and rates that are quoted are those of ../faults/README.md, or what release 54ccd73
printed as it wrote the samples.
"""

import json
import tomllib

import pytest

import qkdrate
from helpers import ROOT, SAMPLES, TABLES
from qkdrate import InputError
from qkdrate.protocol.parameter_table import STANDARD, Applies

FAULTS = ROOT / "tests/faults"
TOO_HIGH = FAULTS / "too-high"
RUN = {"pulses": 1e10, "leaked": 15084073}
DECOYS = {"intensities": [0.5, 0.1, 0], "intensity_probabilities": [0.7, 0.2, 0.1]}
TRIALS = {
    "open_ended": True,
    "intensities": [0.5, 0, 0.1],
    "signal": 0.4,
    "intensity_probabilities": [0.7, 0.1, 0.2],
    "epsilon": 1e-6,
    "dark_count": 1e-5,
    "dark_count_range": [5e-7, 2e-6],
    "confidence": 0.99,
    "ec_inefficiency": 1.3,
    "pulses": 1e10,
    "photons": 2,
    "leaked": 2e7,
    "beta": 1e-3,
    "tally": "sifted",
}
"""A value for each parameter to which a hundredth of its range would mean little."""


def bb84(parameters=None, **sections):
    document = tomllib.loads(qkdrate.protocols("bb84"))
    del document["version"]
    document["parameters"] |= {"pz": 0.8} | (parameters or {})
    return qkdrate.Protocol(**document | sections)


def outcome(verb, protocol, **options):
    try:
        result = verb(protocol, **options)
    except InputError as error:
        return str(error)
    return result.lower, result.parameters, result.notes, result.assumptions


REQUESTS = {
    "photons": (qkdrate.rate, {}),
    "plan": (qkdrate.rate, {"pulses": 1e9, "beta": 1e-3, "sample": 0.01} | DECOYS),
    "data of photons": (qkdrate.rate, {"data": TABLES / "counts-1e9.csv", "delta": 0.1}),
    "length": (qkdrate.length, {"data": TOO_HIGH / "nominal.csv", "beta": 3e-4} | DECOYS | RUN),
}


@pytest.mark.parametrize("kind", REQUESTS)
@pytest.mark.parametrize("name", STANDARD)
@pytest.mark.exhaustive(every=5)
def test_a_value_in_the_file_gives_what_the_option_gives(name, kind):
    row, (verb, options) = STANDARD[name], REQUESTS[kind]
    usual = (
        row.choices[-1] if row.choices else row.minimum + (min(row.maximum, 1) - row.minimum) / 100
    )
    stated = {name: TRIALS.get(name, usual)}
    others = {key: value for key, value in options.items() if key != name}
    in_file, as_option = (
        outcome(verb, bb84(stated), **others),
        outcome(verb, bb84(), **others, **stated),
    )
    is_of_a_run = row.applies in (Applies.FINITE, Applies.LENGTH) or name == "max_loss_db"
    if is_of_a_run and isinstance(as_option, str) and not isinstance(in_file, str):
        # One file serves rates, plans and lengths, so the option's refusal is its warning.
        assert f"Warning: in the protocol's file, {as_option}." in in_file[2]
        assert in_file[0] == outcome(verb, bb84(), **others)[0]
    else:
        assert in_file == as_option


@pytest.mark.parametrize("kind", REQUESTS)
def test_those_requests_have_key_when_nothing_is_added(kind):
    verb, options = REQUESTS[kind]
    assert verb(bb84(), **options).lower > 0


def test_the_order_of_a_files_intensities_is_that_of_the_probabilities(even_shares):
    run = RUN | {"beta": 0.0002604387}  # that of the quoted length
    result = qkdrate.length(TOO_HIGH / "order.toml", data=TOO_HIGH / "order.csv", **run)
    assert result.key_bits == pytest.approx(69_951_660, abs=2)


def test_each_states_own_intensities_keep_their_order_too():
    lists = {label: [0.5, 0, 0.1] for label in ("0Z", "1Z")}
    lists |= {label: [0.5, 0, 0.1, 0.2] for label in ("0X", "1X")}
    protocol = bb84({"intensity_probabilities": [0.7, 0.14, 0.16]}, channel={"intensities": lists})
    with pytest.raises(InputError, match="3 values, for the 4 intensities"):
        qkdrate.length(protocol, data=TOO_HIGH / "order.csv", **RUN)
    lists |= {label: [0.5, 0, 0.11] for label in ("0X", "1X")}
    protocol = bb84({"intensity_probabilities": [0.7, 0.14, 0.16]}, channel={"intensities": lists})
    with pytest.raises(InputError, match=r"intensity 0\.1 for 0X, but the stated ones are"):
        qkdrate.length(protocol, data=TOO_HIGH / "order.csv", **RUN)


@pytest.mark.parametrize("verb", [qkdrate.rate, qkdrate.length])
def test_a_table_cannot_overrule_a_files_intensities(verb):
    in_channel = bb84(channel={"intensities": [0.5, 0.11, 0]})
    for protocol in (TOO_HIGH / "calibrated.toml", in_channel):
        with pytest.raises(InputError, match=r"0\.1 is none of the given intensities"):
            verb(protocol, data=TOO_HIGH / "nominal.csv")


def test_a_files_intensities_give_values_to_a_tables_names():
    options = {"data": TOO_HIGH / "signal.csv"}
    in_file = qkdrate.rate(bb84(channel={"intensities": [0.4, 0.1, 0]}), **options)
    assert in_file.lower == qkdrate.rate(bb84(), intensities=[0.4, 0.1, 0], **options).lower > 0


def test_a_signal_that_the_data_contradict_is_refused():
    with pytest.raises(InputError, match=r"signal is 0\.4, but the strongest .* is 0\.5"):
        qkdrate.length(TOO_HIGH / "signal.toml", data=TOO_HIGH / "signal.csv", **RUN)
    with pytest.raises(InputError, match=r"signal is 0\.4, but the strongest .* is 0\.5"):
        qkdrate.rate("bb84", pz=0.8, signal=0.4, data=TOO_HIGH / "nominal.csv")
    assert qkdrate.rate("bb84", pz=0.8, signal=0.5, data=TOO_HIGH / "nominal.csv").lower > 0


@pytest.mark.parametrize("laser", [{"signal": 0.5}, {"intensity_error": 0.1}])
def test_a_lasers_data_are_never_read_as_single_photons(laser):
    with pytest.raises(InputError, match="need a column intensity"):
        qkdrate.rate(bb84(), **REQUESTS["data of photons"][1], **laser)


def test_a_budget_removes_what_the_file_sets():
    stated = {"intensities": [0.5, 0.1, 0], "pulses": 1e10, "secrecy": 1e-9}
    options = {"intensity_probabilities": [0.7, 0.2, 0.1], "sample": 0, "beta": 1e-3}
    in_file = qkdrate.budget(qkdrate.rate(bb84(stated), **options))
    given = qkdrate.budget(qkdrate.rate(bb84(), **stated, **options))
    assert in_file.without == pytest.approx(given.without, rel=1e-6)
    assert min(in_file.without["multi-photon pulses"], in_file.without["finite size"]) > given.rate


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        ("file-order", 87_788_768),
        ("file-intensities", 82_786_300),
        ("file-signal", 81_259_803),
        ("passive-plan", 35_022_463),
    ],
)
def test_a_stored_length_verifies_for_what_it_states(name, bits):
    assert qkdrate.verify(SAMPLES / f"certificate-v2-{name}.json").key_bits == bits


@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("passive", 3.135369647e-06),
        ("lossy-relay", 1.617018032e-03),
        ("relay-formula", 1.642996031e-03),
        ("unequal-detectors", 4.898791145e-04),
    ],
)
def test_a_stored_rate_keeps_the_dark_counts_that_it_was_made_with(name, rate):
    verdict = qkdrate.verify(SAMPLES / f"certificate-v2-{name}.json")
    assert verdict.lower == pytest.approx(rate, rel=1e-9)


def test_an_old_plan_earns_a_length_under_its_own_rules_and_fingerprint(tmp_path):
    plan = SAMPLES / "certificate-v2-passive-plan.json"
    pz = json.loads(plan.read_text())["parameters"]["pz"]
    rows = ["setting,0Z,1Z,0X,1X,none"]
    for label, share in {"0Z": pz, "1Z": pz, "0X": 1 - pz, "1X": 1 - pz}.items():
        sent, same = round(5e9 * share), {label: 0.5, str(1 - int(label[0])) + label[1]: 0}
        clicks = [
            round(sent * (0.0073 * same.get(k, 0.25) + 5e-6)) for k in ("0Z", "1Z", "0X", "1X")
        ]
        rows.append(",".join(map(str, [label, *clicks, sent - sum(clicks)])))
    (tmp_path / "run.csv").write_text("\n".join(rows))
    result = qkdrate.length(plan, data=tmp_path / "run.csv")
    assert result.key_bits == pytest.approx(35_022_463, rel=1e-3)
    assert "The plan's fingerprint is 0df3f464b29784b9bbf1c43a5199c583." in result.notes
    result.save_certificate(tmp_path / "length.json")
    assert json.loads((tmp_path / "length.json").read_text())["rules"] == 2
    assert qkdrate.verify(tmp_path / "length.json").key_bits == result.key_bits
