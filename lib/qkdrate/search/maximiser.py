"""The maximiser: a quasi-Newton method in a trust region, for a rate that is costly to evaluate.

SciPy's quasi-Newton methods start from no knowledge of the curvature, and want a gradient at every
trial. This one starts each step from the trial's own model of the curvature, corrects that by BFGS
updates, and asks only for the slopes that it will use. On twelve random plans it took 79 solves in
all. With the same start and gradients, L-BFGS-B took 171 to come within 1e-4 of it, and SLSQP 192.

Where there is no key, the rate rises toward 0 as less is sent, and a plain maximiser would follow
it there. So until the rate is positive, its ratio to a `unit` that vanishes too is maximised. That
is Dinkelbach's method: each step is one for rate − ratio · unit.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from qkdrate.core.kernel.balls import Floats

_MAX_STEPS = 60
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 2.5
_ROUNDED_AWAY = 1e-3
"""A step that is shorter may lead nowhere, once its values are rounded."""


class Model(NamedTuple):
    """The rate near a trial, in some of its coordinates. The entries of the others are 0."""

    gradient: Floats
    unit_gradient: Floats
    curvature: Floats
    """A rough guess at minus the Hessian. It is positive semidefinite."""


class Trial(Protocol):
    """One evaluation of the rate."""

    coordinates: Floats
    reach: Floats
    """The lower and the upper bound of each coordinate after one step, as two rows."""
    rate: float
    """−∞ if there is no answer."""
    unit: float
    """A positive size to compare the rate with."""

    def model(self, wanted: Floats) -> Model:
        """The model in the coordinates that this mask selects. Each one has a cost."""


_Trial = TypeVar("_Trial", bound=Trial)


class Secant(NamedTuple):
    """A step, and by how much the gradient fell over it, as a share of the `unit`."""

    step: Floats
    fall: Floats


@dataclass(frozen=True)
class Peak(Generic[_Trial]):
    """Where a climb ended."""

    best: _Trial
    vertex: Floats
    """The model's maximum. It is nearer to the true one, but was not evaluated."""
    secants: tuple[Secant, ...] = ()


def merit(trial: Trial) -> float:
    """What is maximised: the rate if there is key, and otherwise its ratio to the unit."""
    return trial.rate if trial.rate > 0 else trial.rate / trial.unit


def maximise(
    evaluate: Callable[[Floats], _Trial],
    start: _Trial,
    negligible: Callable[[_Trial], float],
    secants: Sequence[Secant] = (),
) -> Peak[_Trial]:
    """Climb from `start` until the rate that is left to gain is `negligible`.

    `secants` are those of a neighbouring problem. They shape the first steps, but do not decide
    when to stop. Where `negligible` is infinite, the climb stops without a look at the slopes.
    """
    peak = Peak(start, start.coordinates, tuple(secants))
    released = np.zeros(len(start.coordinates), dtype=bool)
    while math.isfinite(peak.best.rate):
        peak = _climb(evaluate, peak, negligible, released)
        if math.isinf(negligible(peak.best)):
            break
        # A coordinate that reaches a bound is left there, and is looked at only once, at the end.
        best, inward = peak.best, _inward(peak.best) * ~released
        slopes = _gradient(best.model(inward != 0), best)
        if not (is_drawn_in := slopes * inward > negligible(best)).any():
            break
        released |= is_drawn_in
    return peak


def _climb(
    evaluate: Callable[[Floats], _Trial],
    start: Peak[_Trial],
    negligible: Callable[[_Trial], float],
    released: Floats,
) -> Peak[_Trial]:
    """Maximise over the coordinates that are inside their bounds, or `released` from them."""

    def free(trial: _Trial) -> Floats:
        return np.asarray(released | (_inward(trial) == 0))

    best, secants, radius = start.best, list(start.secants), _FIRST_RADIUS
    was_straight = False
    for count in range(_MAX_STEPS):
        enough, is_free, here = negligible(best), free(best), best.coordinates
        if math.isinf(enough) or not is_free.any():
            break
        model, secants = best.model(is_free), secants[-1 - 2 * int(is_free.sum() - 1) :]
        gradient, box = (
            _gradient(model, best),
            np.clip(best.reach - here, -radius, radius) * is_free,
        )
        curvature = _curvature(model, gradient, best.unit, secants)
        step, gain = _model_step(gradient, curvature, box)
        if count == 0 and secants:
            gain = max(gain, _model_step(gradient, _curvature(model, gradient, 0, ()), box)[1])
        if not gain > enough:
            if was_straight and secants:
                # The last step showed no bend, so it is a kink behind us that the secants recall.
                secants = []
                continue
            return Peak(best, here + step, tuple(secants))

        trial = evaluate(here + step)
        # Values are rounded, and intensities keep their order, so the step taken may differ.
        intended, step = float(np.abs(step).max()), trial.coordinates - here
        size, slope = float(np.abs(step).max()), float(gradient @ step)
        if not slope > 0:
            if intended < _ROUNDED_AWAY:
                break
            radius = intended / 4
            continue
        ratio = min(best.rate, 0) / best.unit
        rise = (trial.rate - ratio * trial.unit) - (best.rate - ratio * best.unit)
        if not rise > -10 * slope:  # too far off to learn anything from
            radius = size / 4
            continue
        # The parabola along the step tells how much is left there. Little is left across it.
        along = 2 * (slope - rise)
        is_unbounded = size < 0.99 * radius and np.array_equal(free(trial), is_free)
        if rise > 0 and along > 0 and is_unbounded and (count or not secants or len(here) == 1):
            across = gain * (size**2 + (0.15 if is_free.sum() > 1 else 0))
            if (slope - along) ** 2 / (2 * along) + across < negligible(trial):
                fall = curvature @ step * along / (step @ curvature @ step) / best.unit
                return Peak(trial, here + step * slope / along, (*secants, Secant(step, fall)))

        previous, best = best, max(best, trial, key=merit)
        was_straight = rise > 0.8 * slope
        shared = is_free & free(trial)
        if math.isfinite(negligible(best)):
            before, after = (_gradient(t.model(shared), best) for t in (previous, trial))
            secants.append(Secant(step * shared, (before - after) / best.unit))
        if best is previous:
            radius = size / 2
        elif rise > 0.3 * slope:
            radius = min(max(radius, 2 * size), _LARGEST_RADIUS)
    return Peak(best, best.coordinates, tuple(secants))


def _inward(trial: Trial) -> Floats:
    """1 for each coordinate at its lower bound, −1 for each at its upper, and otherwise 0."""
    is_at_lower, is_at_upper = np.abs(trial.reach - trial.coordinates) < 1e-4
    return np.asarray(is_at_lower.astype(float) - is_at_upper)


def _gradient(model: Model, best: Trial) -> Floats:
    """That of rate − ratio · unit, with the ratio of `best`, or 0 if that has key."""
    return np.asarray(model.gradient - min(best.rate, 0) / best.unit * model.unit_gradient)


def _curvature(model: Model, gradient: Floats, unit: float, secants: Sequence[Secant]) -> Floats:
    """The model's curvature after a BFGS update for each secant, with Powell's damping."""
    # Where the model knows no curvature, the first step is of the order of 1.
    missing = np.maximum(np.abs(gradient) / 1.5 - model.curvature.diagonal(), 0)
    curvature = model.curvature + np.diag(missing + 1e-9 * np.abs(gradient).max() + 1e-300)
    for step, relative_fall in secants:
        expected, fall = curvature @ step, relative_fall * unit
        modelled, measured = step @ expected, step @ fall
        if not modelled > 1e-290:
            continue
        if measured < 0.1 * modelled:
            fall = expected + (fall - expected) * 0.9 * modelled / (modelled - measured)
        curvature = (
            curvature
            + np.outer(fall, fall / (step @ fall))
            - np.outer(expected, expected / modelled)
        )
    return np.asarray(curvature)


def _model_step(gradient: Floats, curvature: Floats, box: Floats) -> tuple[Floats, float]:
    """The step within the box that maximises the quadratic model, and what it would gain.

    It is found by coordinate ascent, since importing SciPy's solver takes longer than a whole step.
    """
    step, (lows, highs) = np.zeros(len(gradient)), box.tolist()
    for _ in range(200):
        before = step.copy()
        for i, row in enumerate(curvature):
            if lows[i] < highs[i] and row[i] > 0:
                moved = step[i] + (gradient[i] - row @ step) / row[i]
                step[i] = min(max(moved, lows[i]), highs[i])
        if np.abs(step - before).max() <= 1e-4 * np.abs(step).max():
            break
    return step, float(gradient @ step - step @ curvature @ step / 2)
