"""Against the independent implementation of reference/, and against closed forms."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qkdrate
from benchmark_points import random_points
from helpers import IDEAL, REFERENCE, assert_brackets, entropy, h, read_csv
from printed_programs import Case, conic_rate, phase_error_rate
from qkdrate.reproduce.workflow.config import load_curves, paper_figures_file

CURVES = load_curves(paper_figures_file())
# Its reference `upper` is below the closed form of test_mdi_without_noise, which we meet.
UPPER_TOO_LOW = "mdi --distance 50 --epsilon 0 --dark-count 0 --delta 0 --alpha 0.2"


def options_of(name):
    request = CURVES[name].task.request
    return {**request.parameters, "protocol": request.protocol.name, "method": request.method}


@pytest.mark.parametrize(
    "row", read_csv(REFERENCE / "points.csv"), ids=lambda row: row["arguments"]
)
def test_points(cli, row):
    status, out, _ = cli(f"rate {row['arguments']} --json")
    result = json.loads(out)
    assert status == 0
    assert not result["wide"]
    assert (
        result["upper"] - result["lower"] <= 1e-7 * abs(result["lower"]) + 1e-8 * result["p_pass"]
    )
    assert result["upper"] >= float(row["lower"])
    assert result["lower"] <= float(row["upper"]) or row["arguments"] == UPPER_TOO_LOW


@pytest.mark.parametrize(
    "row", read_csv(REFERENCE / "curves.csv"), ids=lambda r: r["curve"] + "-" + r["km"]
)
@pytest.mark.slow
@pytest.mark.exhaustive(every=4)
def test_curve_points(row):
    options = options_of(row["curve"]) | {"distance": float(row["km"])}
    found = qkdrate.rate(**options).lower
    assert (
        float(row["lower"]) * (1 - 1e-5)
        <= found
        <= float(row["upper"]) * (1 + 5e-6 * bool(row["alpha"]))
    )


@pytest.mark.parametrize("row", read_csv(REFERENCE / "reach.csv"), ids=lambda row: row["curve"])
@pytest.mark.slow
@pytest.mark.exhaustive(every=6)
def test_a_cold_start_finds_the_key_near_its_end(row):
    for short in (1, 0.1):
        assert (
            qkdrate.rate(**options_of(row["curve"]) | {"distance": float(row["km"]) - short}).rate
            > 0
        )


def test_no_key_past_the_end_is_an_answer():
    result = qkdrate.rate("mdi", delta=0.14, distance=190.5)
    assert result.rate == 0 > result.upper


def test_alpha_has_no_false_peak_where_an_engine_once_jammed():
    # The rate is the independent implementation's, to the five digits that it was given with.
    jammed = qkdrate.rate("mdi", distance=95, delta=0.14, alpha=0.116)
    assert jammed.lower == pytest.approx(6.5995e-4, abs=5e-9)
    best = qkdrate.rate("mdi", distance=95, delta=0.14).lower
    scan = qkdrate.curve(
        "mdi", scan={"alpha": "0.104:0.118:0.001"}, distance=95, delta=0.14, jobs=1
    )
    assert best >= scan["lower"].max() * (1 - 1e-5)


def test_mdi_without_noise():
    """Y [1 − h(2s²/Y)], derived in docs/method.md."""
    photons, eta = 0.2**2, 0.73 * 10**-0.5
    passed, odd = -np.expm1(-2 * eta * photons), -np.expm1(-2 * photons) / 2
    exact = passed * (1 - h(2 * odd**2 / passed))
    for method in ("conic", "phase-error"):
        assert_brackets(
            qkdrate.rate("mdi", distance=50, alpha=0.2, dark_count=0, method=method), exact
        )
    (row,) = (
        row for row in read_csv(REFERENCE / "points.csv") if row["arguments"] == UPPER_TOO_LOW
    )
    assert float(row["upper"]) < exact < float(row["upper"]) * (1 + 1e-7)


@given(st.floats(0, 0.2), st.floats(0, 200), st.sampled_from(["bb84", "three-state"]))
def test_shor_preskill(error_rate, distance, protocol):
    """quant-ph/0003004. Three states do as well as four: Tamaki et al., arXiv:1312.3514."""
    result = qkdrate.rate(protocol, distance=distance, noise=2 * error_rate, **IDEAL)
    assert_brackets(result, 10 ** (-0.02 * distance) * (1 - 2 * h(error_rate)))


@given(st.floats(0, 0.2))
def test_six_state(q):
    """Lo, quant-ph/0102138."""
    result = qkdrate.rate("six-state", noise=2 * q, **IDEAL)
    assert_brackets(result, 1 - entropy(1 - 1.5 * q, q / 2, q / 2, q / 2))


@pytest.mark.parametrize(
    ("protocol", "nats"), [("bb84", 0.5762403314224142), ("six-state", 0.6089401135577653)]
)
def test_qubit_entropies_of_conicqkd(protocol, nats):
    """Lorente et al., arXiv:2407.00152, at visibility 0.95."""
    assert_brackets(qkdrate.rate(protocol, noise=0.05, **IDEAL), nats / np.log(2) - h(0.025), 1e-10)


def test_qutrit_entropy_of_conicqkd():
    """The same source, for four mutually unbiased bases."""
    levels = np.arange(3)
    phases = [np.outer(levels, levels) + b * levels**2 for b in range(3)]
    bases = [np.eye(3), *(np.exp(2j * np.pi * phase / 3) / np.sqrt(3) for phase in phases)]
    povms = [{f"{b}{i}": vector for i, vector in enumerate(basis)} for b, basis in enumerate(bases)]
    protocol = qkdrate.Protocol(
        alice={
            "states": {k: v for povm in povms for k, v in povm.items()},
            "probabilities": ["1/3"] * 3 + [0] * 9,
        },
        bob={"bases": [{"probability": int(b == 0), "povm": povm} for b, povm in enumerate(povms)]},
        key={"alice": list(povms[0]), "bob": list(povms[0])},
    )
    leakage = entropy(0.95 + 0.05 / 3, 0.05 / 3, 0.05 / 3)
    assert_brackets(
        qkdrate.rate(protocol, noise=0.05, **IDEAL), 0.9936220343157609 / np.log(2) - leakage, 1e-9
    )


@pytest.mark.parametrize(
    "case", [Case("bb84", 10, 0), Case("bb84", 10, 1e-3), Case("mdi", 0, 1e-5, alpha=0.4)], ids=str
)
@pytest.mark.slow
@pytest.mark.exhaustive(every=3)
def test_the_printed_programs_agree_where_they_are_well_scaled(case):
    for method, printed in (("conic", conic_rate), ("phase-error", phase_error_rate)):
        assert qkdrate.rate(**vars(case), method=method).lower == pytest.approx(
            printed(case), rel=1e-4
        )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
@pytest.mark.exhaustive(every=4)
def test_the_bracket_is_tight_over_the_whole_range(seed):
    for point in random_points(40, seed):
        result = qkdrate.rate(**point)
        assert result.upper - result.lower <= 1e-7 * abs(result.lower) + 1e-8 * result.p_pass, point


@pytest.mark.parametrize("dark_count", [0, 1e-20, 1e-13, 1e-10])
@pytest.mark.parametrize("epsilon", [0, 1e-15, 0.03])
def test_states_that_arrive_pure(dark_count, epsilon):
    assert not qkdrate.rate(
        "bb84", delta=0.3, distance=30, epsilon=epsilon, dark_count=dark_count
    ).wide


@given(st.floats(-12, -2), st.floats(0, 0.5), st.floats(0, 150))
@pytest.mark.slow
def test_knowing_less_never_gives_more_key(exponent, delta, distance):
    point = {"protocol": "bb84", "delta": delta, "distance": distance}
    conic = qkdrate.rate(**point, epsilon=10**exponent)
    assert qkdrate.rate(**point, epsilon=10 ** (exponent + 1)).lower <= conic.upper
    assert qkdrate.rate(**point, epsilon=10**exponent, method="phase-error").lower <= conic.upper


def test_error_correction_at_the_conditional_entropy():
    theta = (np.pi + 0.4) / 2
    joint = np.array([[1, 0], [np.cos(theta) ** 2, np.sin(theta) ** 2]]) / 2
    saved = h(joint[1, 0]) - (entropy(*joint.ravel()) - entropy(*joint.sum(axis=0)))
    printed = qkdrate.rate("bb84", delta=0.4, **IDEAL)
    conditional = qkdrate.rate("bb84", delta=0.4, error_correction="conditional-entropy", **IDEAL)
    assert conditional.lower - printed.lower == pytest.approx(saved, abs=1e-12)


def test_a_channel_that_passes_nothing():
    result = qkdrate.rate("bb84", efficiency=0, dark_count=0)
    assert (result.rate, result.p_pass) == (0, 0)
