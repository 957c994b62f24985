"""The best values of a task's optimised parameters (docs/numerics.md)."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qkdrate.core.errors import InputError
from qkdrate.core.kernel.balls import Floats, precise
from qkdrate.progress import report
from qkdrate.protocol.parameters import Value
from qkdrate.search.maximiser import Peak, Secant, maximise, merit
from qkdrate.search.point import WIDTH_PER_KEPT_ROUND, Point
from qkdrate.search.space import FreeParameter
from qkdrate.search.starts import (
    Setting,
    Trail,
    other_relay_peak,
    plan_choices,
    search_space,
    with_guessed_plan,
)
from qkdrate.search.task import Task
from qkdrate.search.trials import Trial
from qkdrate.solver.bracket import one_thread
from qkdrate.solver.engines.neighbours import neighbours

Hint = Sequence[Value] | Trail | None
"""A guess at the optimised parameters, in their order, or the optima of neighbouring tasks."""

_TOLERANCE, _PLAN_TOLERANCE = 1e-6, 8e-5
"""The share of the rate that a search may leave: in general, and for a plan's many parameters."""
_NO_KEY_TOLERANCE, _SIGN_TOLERANCE = 0.03, 0.1
"""The same where there is no key, and where only the rate's sign and rough size are wanted."""
_ROUGHEST = 300
_LARGE = 64
"""Beyond so many states, leaks and levels in a sector, a solve takes seconds."""


def best_point(task: Task, hint: Hint) -> Point:
    """The point at the best values found for the optimised parameters."""
    with neighbours() as is_outermost:
        best = _Search(task).thorough(hint)
    if best.point is not None and best.roughness == 1 and not is_outermost:
        return best.point
    # Solved from a cold start, it has the very digits that typing its parameters would give.
    return Point(task.at(best.setting))


@precise
def rough_optimum(task: Task, trail: Trail, least: float, is_thorough: bool) -> Trial:
    """The best trial, climbed only until it is clear whether the rate can exceed `least`.

    Unless it `is_thorough`, the search only continues the trail.
    """
    with one_thread():
        search = _Search(task, least)
        return search.thorough(trail) if is_thorough else search.local(trail)


def _is_large(task: Task) -> bool:
    """Whether solves are so slow that even β alone is sought only to the tolerance of a plan."""
    try:
        program = task.at_first_guess().compile().problem.program
    except InputError:  # the search says what is wrong
        return False
    states = max(len(sector.owners) + len(sector.uncertain) for sector in program.sectors)
    return states * max(program.block_sizes) > _LARGE


class _Search:
    """The climbs that are made for one task."""

    def __init__(self, task: Task, least: float | None = None) -> None:
        """With `least`, the search is only to tell whether the rate can exceed that."""
        self._task, self._space, self._least = task, search_space(task), least
        is_plan = task.request.is_finite and len(self._space.guess) > 1
        is_rough = is_plan or (task.request.is_finite and _is_large(task))
        self._tolerance = _PLAN_TOLERANCE if is_rough else _TOLERANCE
        self._roughness: float = _ROUGHEST if is_rough else 1
        self._is_plan = is_plan
        # The length has one peak in β, whether or not there is key.
        self._has_one_peak = task.optimised == (task.values.option_name("beta"),)
        self._is_warm, self._is_local = False, False
        self._count, self._best_rate = 0, -math.inf

    def local(self, trail: Trail) -> Trial:
        """The peak that is nearest to the trail's prediction."""
        self._is_local = True
        peak = self._climb(self._first_start(trail), trail.secants)
        self._record(trail, peak)
        report("search", "")
        return peak.best

    def thorough(self, hint: Hint) -> Trial:
        """The peak that is nearest to the hint, unless another start leads to a higher one."""
        start = self._first_start(hint)
        # A neighbour's curvature would hide the gentle slopes of a plan, and end its climb early.
        secants = hint.secants if isinstance(hint, Trail) and not self._is_plan else ()
        first = peak = self._climb(start, secants)
        if not first.best.rate > 0:
            for other in self._hopeful_starts(first.best):
                if (peak := self._higher(peak, other)).best.rate > 0:
                    start = other
                    break
        # The side that was climbed from needs no second climb, wherever the first has led.
        side = {name: value for name, value in start.setting.items() if name == "pz"}
        rival = self._other_relay_start(peak.best.setting | side)
        if rival is not None and rival.rate > peak.best.rate - 0.15 * peak.best.entropy:
            peak = self._higher(peak, rival)
        for coordinates in self._space.revived(peak.best.coordinates):
            if merit(rival := self._evaluate(coordinates)) > merit(peak.best):
                peak = self._higher(peak, rival)
        if isinstance(hint, Trail):
            if peak is not first:
                hint.forget()
            self._record(hint, peak)
        report("search", "")
        return peak.best

    def _first_start(self, hint: Hint) -> Trial:
        self._is_warm = True
        if isinstance(hint, Sequence):
            return self._at(dict(zip(self._task.optimised, hint, strict=True)))
        if hint is not None and (offset := hint.predict(self._task)) is not None:
            predicted = self._evaluate(self._space.guess + offset)
            if not self._is_plan or self._is_local:
                return predicted
            # A plan has several peaks, and the one that has been followed may have fallen behind.
            return max(predicted, self._evaluate(self._space.guess), key=merit)
        start, self._is_warm = self._evaluate(self._space.guess), False
        for parameter in self._scanned():
            if not parameter.has_start:
                start = max(start, *self._scan(parameter, start.setting), key=merit)
        return max(start, self._other_relay_start(start.setting) or start, key=merit)

    def _other_relay_start(self, setting: Setting) -> Trial | None:
        other = other_relay_peak(self._task, self._space, setting)
        return None if other is None else self._at(other)

    def _higher(self, peak: Peak[Trial], start: Trial) -> Peak[Trial]:
        """This peak, or the one that is reached from `start` if that is higher."""
        rival = self._climb(start, to_beat=peak.best)
        return max(peak, rival, key=lambda found: merit(found.best))

    def _hopeful_starts(self, found: Trial) -> Iterator[Trial]:
        """If the first climb found no key, the most hopeful other places to climb from."""
        if self._has_one_peak:
            return
        guess = self._space.setting(self._space.guess)
        if self._is_warm and (start := self._at(guess)).rate / start.unit > merit(found) - 0.1:
            yield start
        for parameter in self._scanned():
            line = self._scan(parameter, guess)
            merits = [-math.inf, *map(merit, line), -math.inf]
            peaks = [t for i, t in enumerate(line) if merits[i] < merits[i + 1] >= merits[i + 2]]
            # With no entropy left, only the cost of error correction tells the trials apart.
            peaks = sorted((t for t in peaks if not _is_flat(t)), key=merit, reverse=True)
            yield from peaks[:2]
            guess = dict(peaks[0].setting) if peaks else guess

    def _scanned(self) -> list[FreeParameter]:
        choices = plan_choices(self._task)
        return [p for p in self._space.parameters if p.scan and p.name not in choices]

    def _scan(self, parameter: FreeParameter, around: Setting) -> list[Trial]:
        """Trials across one parameter's range, each with a plan that suits it."""
        parameters = self._space.parameters
        plan = {p.name: p.start for p in parameters if p.name in plan_choices(self._task)}
        settings = ({**around, **plan, parameter.name: value} for value in parameter.scan)
        return [self._at(with_guessed_plan(self._task, parameters, s)) for s in settings]

    def _climb(
        self, start: Trial, secants: Sequence[Secant] = (), to_beat: Trial | None = None
    ) -> Peak[Trial]:
        def negligible(trial: Trial) -> float:
            noise = WIDTH_PER_KEPT_ROUND * trial.p_pass / 10
            if self._is_plan and trial.point is not None:
                # Within a bit, the rate has kinks where classes come to expect a count or none.
                noise = max(noise, (0.02 if self._least is None else 0.2) * trial.point.one_bit)
            if self._has_one_peak and self._least is None:
                return max(_TOLERANCE / 10 * abs(trial.rate), noise)
            is_plain_key = self._least is not None and trial.rate > 0.3 * trial.entropy
            is_retraced = to_beat is not None and _is_below_peak(trial, to_beat)
            if is_plain_key or is_retraced or (trial.rate <= 0 and _is_flat(trial)):
                return math.inf
            if trial.rate <= 0 or self._least is not None:
                share = _NO_KEY_TOLERANCE if self._least is None else _SIGN_TOLERANCE
                # Far from any key the slopes are slight. A local search may give up there, since
                # a thorough one has the last word.
                size = (
                    abs(trial.rate) if self._is_local else min(abs(trial.rate), trial.entropy / 2)
                )
                return max(share * size, noise)
            behind = 0 if to_beat is None else to_beat.rate - trial.rate
            return max(self._tolerance * trial.rate, behind / 10, noise)

        return maximise(self._evaluate, start, negligible, secants)

    def _at(self, setting: Setting) -> Trial:
        return self._evaluate(self._space.coordinates(setting))

    def _evaluate(self, coordinates: Floats) -> Trial:
        """Solve as roughly as the last rate allowed, and again if this one is much nearer to 0."""
        while True:
            trial = Trial(self._task, self._space, coordinates, self._roughness, self._least or 0)
            if self._is_plan and trial.point is not None:
                size = abs(trial.rate) / trial.p_pass
                is_fine = trial.rate > 0 and self._least is None
                self._roughness = float(np.clip(size * (3e3 if is_fine else 2e6), 1, _ROUGHEST))
            if trial.roughness < 20 * self._roughness:
                break
        self._count, self._best_rate = self._count + 1, max(self._best_rate, trial.rate)
        report("search", f"step {self._count}, best rate {self._best_rate:.4g}")
        return trial

    def _record(self, trail: Trail, peak: Peak[Trial]) -> None:
        """Far from any key, the best setting says nothing of its neighbours'."""
        if peak.best.rate > -0.5 * peak.best.entropy:
            trail.record(self._task, peak.vertex - self._space.guess, peak.secants)


def _is_below_peak(trial: Trial, peak: Trial) -> bool:
    """Whether a climb has come so near to a known peak that it would end there."""
    return merit(trial) <= merit(peak) and np.abs(trial.coordinates - peak.coordinates).max() < 0.5


def _is_flat(trial: Trial) -> bool:
    """Whether Eve knows the whole raw key, so that no slope points to where she does not."""
    return not trial.entropy > 1e-5 * trial.p_pass
