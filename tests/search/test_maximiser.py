"""The maximiser on closed forms, the gradient against differences, and the search as a whole."""

import math
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qkdrate
from check_search import shortfall
from helpers import IDEAL, ROOT, h
from qkdrate.api.rate import solve_task
from qkdrate.core.kernel.balls import precise
from qkdrate.reproduce.workflow.config import load_curves
from qkdrate.reproduce.workflow.tables import trace
from qkdrate.search.maximiser import Model, maximise
from qkdrate.search.starts import search_space
from qkdrate.search.task import make_task
from qkdrate.search.trials import Trial
from qkdrate.solver.engines.native import interior_point

DECOYS = {"distance": 50, "noise": 0.02, "pulses": 1e10, "intensities": (0.5, 0.1, 0)}


def climb(rate, start, unit=lambda u: 1.0, ends=(-9, 9)):
    """Maximise a formula, with no model of its curvature."""

    class Formula:
        def __init__(self, coordinates):
            self.coordinates, self.reach = coordinates, np.outer(ends, np.ones(len(start)))
            self.rate, self.unit = rate(coordinates), unit(coordinates)

        def model(self, wanted):
            steps, u = 1e-6 * np.eye(len(start)), self.coordinates
            slopes = (np.array([f(u + s) - f(u - s) for s in steps]) / 2e-6 for f in (rate, unit))
            return Model(*(slope * wanted for slope in slopes), 0 * steps)

    first = Formula(np.array(start, dtype=float))
    return maximise(Formula, first, lambda trial: 1e-7 * abs(trial.rate)).best


@given(st.floats(-4, 1.5), st.floats(-3, 3))
def test_the_top_of_a_closed_form_is_reached(first, second):
    """μ e^(1 − μ) is 1 at μ = 1, and 3 − cosh is 2 at 0."""
    best = climb(
        lambda u: math.exp(u[0] - math.expm1(u[0])) * (3 - math.cosh((u[1] - u[0]) / 5)),
        [first, second],
    )
    assert best.rate == pytest.approx(2, rel=1e-5)


def test_a_bound_is_reached_if_it_is_best_and_left_if_it_is_not():
    best = climb(lambda u: 9 - (u[0] + 2) ** 2 - (u[1] - 0.5) ** 2, [0.7, -1], ends=(-1, 1))
    assert best.coordinates == pytest.approx([-1, 0.5], abs=1e-3)


def test_with_no_key_the_search_does_not_follow_a_vanishing_signal():
    """e^u (0.01 − u²) rises toward 0 to the left of the start, and has key only near u = 0."""
    best = climb(lambda u: math.exp(u[0]) * (0.01 - u[0] ** 2), [-4], unit=lambda u: math.exp(u[0]))
    assert best.rate > 0.01


@precise
def test_the_slope_is_that_of_the_closed_form():
    """1 − 2 h(noise/2) of Shor and Preskill has the slope −log₂((1 − e)/e). The range is 2 long."""
    task = make_task("bb84", IDEAL, optimise="noise")
    space = search_space(task)
    trial = Trial(task, space, space.coordinates({"noise": 0.1}), roughness=1, least=0)
    assert trial.rate == pytest.approx(1 - 2 * h(0.05), rel=1e-7)
    assert 2 * trial.model(np.array([True])).gradient[0] == pytest.approx(-math.log2(19), rel=1e-4)


@pytest.mark.parametrize(
    ("protocol", "options", "optimise"),
    [
        ("mdi", {"distance": 50, "pulses": 1e8, "epsilon": 1e-6, "sample": 0.01, "pz": 0.9}, ()),
        ("bb84", {"intensities": 0.2, "efficiency_error": 0.01, "noise": 0.02}, "intensities"),
        (
            "bb84",
            {"intensities": (0.5, 0.1), "intensity_error": 0.02, "distance": 50},
            "intensities",
        ),
        ("bb84", {"pulses": 1e7, "correlations": 1e-5, "noise": 0.02}, ()),
    ],
)
@pytest.mark.slow
@precise
def test_one_solve_gives_the_slopes_of_differences_of_solves(protocol, options, optimise):
    task = make_task(protocol, options, optimise=optimise)
    space = search_space(task)
    with patch.object(interior_point, "solve", wraps=interior_point.solve) as engine:
        trial = Trial(task, space, space.guess, roughness=1, least=0)
        gradient = trial.model(np.ones(len(space.guess), dtype=bool)).gradient
    assert engine.call_count == 1
    for slope, step in zip(gradient, 0.01 * np.eye(len(gradient)), strict=True):
        up, down = (Trial(task, space, space.guess + s, 1, 0).rate for s in (step, -step))
        assert slope == pytest.approx((up - down) / 0.02, rel=5e-3, abs=1e-5 * trial.p_pass)


@pytest.mark.slow
def test_a_plan_with_decoys_takes_few_solves():
    """The rate is that of the derivative-free search of release 0.2, which took 101 solves."""
    with patch.object(interior_point, "solve", wraps=interior_point.solve) as engine:
        result = qkdrate.rate("bb84", **DECOYS)
    assert engine.call_count <= 12
    assert result.lower > 1.438041e-2 * (1 - 2e-4)


@pytest.mark.slow
def test_key_is_found_from_a_start_that_has_no_entropy_at_all():
    link = {"g2": 0.05, "loss_db": 23, "efficiency": 0.6, "dark_count": 1e-7}
    link |= {"misalignment": 0.005, "pulses": 1e8, "tally": "sifted"}
    # That is the length at the intensity 0.055, which was found by hand.
    assert qkdrate.rate("bb84", intensities=0.6, optimise="intensities", **link).key_bits >= 2532


@pytest.mark.slow
def test_a_step_that_swaps_two_intensities_does_not_end_the_search():
    """The length is that of the derivative-free search of release 0.2."""
    link = {"distance": 232.98, "dark_count": 1.8e-8, "misalignment": 0.0015, "delta": 0.014}
    run = {"epsilon": 3.2e-7, "pulses": 3e11, "tally": "sifted", "intensities": (0.33, 0.1)}
    result = qkdrate.rate("bb84", optimise="intensities", **link, **run)
    assert result.key_bits == pytest.approx(63786, rel=1e-3)


@pytest.mark.slow
def test_the_plan_is_optimised_where_the_best_intensity_is_the_largest_that_g2_allows():
    """There 1 − μ + g2 μ²/2, the share of empty pulses, is 0. The rate is a multi-start's."""
    link = {"g2": 0.033, "distance": 36.79, "dark_count": 8.9e-8, "misalignment": 0.02}
    run = {"pulses": 3.8e10, "tally": "sifted", "intensities": 0.6, "optimise": "intensities"}
    result = qkdrate.rate("bb84", **link, **run)
    largest = (1 - math.sqrt(1 - 2 * 0.033)) / 0.033
    assert result.parameters["intensities"] == pytest.approx(largest, rel=2e-4)
    assert result.rate > 7.532e-2


@pytest.mark.parametrize("name", ["decoy-n6-e6", "mdi-n10"])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_finite_curve_has_the_key_of_lone_searches(name):
    """The best plan changes its kind along these, so that a neighbour's can mislead."""
    curve = load_curves(ROOT / "config/extensions.toml")[name]
    rows, _ = trace(curve)
    assert len(rows) > 4
    for row in rows[1:]:
        alone = solve_task(curve.task.at({"distance": row["distance"]}))
        tenth_of_a_bit = 0.1 / alone.parameters["pulses"]
        assert row["rate"] > (1 - 1e-3) * alone.rate - tenth_of_a_bit


@pytest.mark.parametrize("seed", [0, 11, 15])
@pytest.mark.slow
@pytest.mark.exhaustive(every=3)
def test_the_search_finds_what_a_dense_multi_start_does(seed):
    missed, best, setting = shortfall(seed)
    assert best > 0
    assert missed < 1e-3, setting


def test_no_key_is_said_to_be_the_result_of_a_search_only_if_it_is_one():
    def is_said(**options):
        return any("result of a search over" in n for n in qkdrate.rate("mdi", **options).notes)

    assert is_said(distance=400)
    assert not is_said(distance=400, alpha=0.1)
    assert not is_said(distance=10)
