"""Points that start from each other must be those that a lone, cold `rate` gives."""

from unittest.mock import patch

import pytest

import qkdrate
from qkdrate.api.rate import solve_task
from qkdrate.search.task import make_task
from qkdrate.solver.engines.native import interior_point


@pytest.mark.parametrize(
    ("protocol", "options"),
    [
        ("bb84", {"epsilon": 1e-6, "delta": 0.14}),
        ("bb84", {"epsilon": 1e-3, "delta": 0.14}),
        ("mdi", {"alpha": 0.1}),  # Eve's best attack changes its rank near 80 km
    ],
)
@pytest.mark.slow
@pytest.mark.exhaustive(every=3)
def test_a_curve_has_the_rates_of_lone_points_in_fewer_iterations(protocol, options):
    distances = range(15, 111, 5)
    with patch.object(
        interior_point, "predictor_corrector_step", wraps=interior_point.predictor_corrector_step
    ) as steps:
        table = qkdrate.curve(protocol, distances, jobs=1, **options)
        along = steps.call_count
        alone = [qkdrate.rate(protocol, distance=d, **options) for d in distances]
    assert along < 0.7 * (steps.call_count - along)
    assert not table["wide"].any()
    for lower, upper, lone in zip(table["lower"], table["upper"], alone, strict=True):
        assert lower <= lone.upper
        assert lone.lower <= upper


@pytest.mark.slow
def test_the_best_alpha_is_followed_with_few_solves():
    with patch.object(interior_point, "solve", wraps=interior_point.solve) as engine:
        table = qkdrate.curve("mdi", range(0, 100, 5), delta=0.14, jobs=1)
    assert engine.call_count < 3 * len(table)
    for row in table.iloc[4::5].itertuples():
        lone = qkdrate.rate("mdi", distance=row.distance, delta=0.14)
        assert row.lower == pytest.approx(lone.lower, rel=4e-6)


@pytest.mark.parametrize("distances", [[60, 59, 58, 57, 1], [41, 31, 21, 11, 1]])
@pytest.mark.slow
@pytest.mark.exhaustive(every=2)
def test_a_peak_that_flattens_is_not_judged_by_its_neighbours_curvature(distances):
    """The relay's place matters less and less as the fibre gets shorter."""
    alice, bob = (
        {"probabilities": [0.5, 0.5, 0], "states": [{"coherent": a} for a in (alpha, -alpha, 0)]}
        for alpha in (0.1, 0.102)
    )
    protocol = qkdrate.Protocol(
        alice=alice,
        bob=bob,
        relay={"announcements": ["0", "1"]},
        key={"alice": ["0", "1"], "bob": ["0", "1"], "announcements": ["0", "1"], "shift": [0, 1]},
        channel={"alice_share": "share"},
        parameters={"share": {"value": 0.3, "min": 0, "max": 1}},
    )
    table = qkdrate.curve(protocol, distances, optimise="share", jobs=1)
    lone = qkdrate.rate(protocol, distance=distances[-1], optimise="share")
    assert table["lower"].iloc[-1] == pytest.approx(lone.lower, rel=4e-6)


@pytest.mark.slow
def test_a_decoy_that_one_point_hardly_sends_is_not_lost_to_the_next():
    run = {"distance": 25, "pulses": 1e6, "intensities": [0.5, 0.1, 0], "misalignment": 0.01}
    run |= {"pz": 0.855, "sample": 0, "beta": 0.0056}
    searched = solve_task(make_task("bb84", run), hint=[(0.9, 0.0999999, 1e-7)])
    by_hand = qkdrate.rate("bb84", intensity_probabilities=[0.894, 0.102, 0.004], **run)
    assert searched.lower > by_hand.lower * (1 - 1e-4)
