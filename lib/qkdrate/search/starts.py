"""Where a search starts: a first guess, a relay's other peak, and the optima of its neighbours."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from qkdrate.core.errors import InputError
from qkdrate.core.kernel.balls import Floats, precise
from qkdrate.core.model.key_length import LengthProblem
from qkdrate.protocol.parameters import Value
from qkdrate.search.maximiser import Secant
from qkdrate.search.space import DIGITS, FreeParameter, SearchSpace, first_guess
from qkdrate.search.task import Task

Setting = Mapping[str, Value]
"""A value for each optimised parameter."""


@precise
def search_space(task: Task) -> SearchSpace:
    """The space of a task's optimised parameters, around its first guess."""
    parameters = task.free_parameters()
    return SearchSpace(parameters, with_guessed_plan(task, parameters, first_guess(parameters)))


def plan_choices(task: Task) -> list[str]:
    """The parameters of a finite key that `with_guessed_plan` knows how to set."""
    options = ("beta", "sample", "intensity_probabilities")
    return [*map(task.values.option_name, options), "pz"] if task.request.is_finite else []


def with_guessed_plan(task: Task, parameters: Sequence[FreeParameter], setting: Setting) -> Setting:
    """The setting with good `plan_choices`, from the finite-size cost for each kept round."""
    if not task.request.is_finite:
        return setting
    try:
        problem = task.at(setting).compile().problem
    except InputError:
        return setting
    assert isinstance(problem, LengthProblem)
    cost = float(problem.finite_size * problem.run.beta) * math.log(2)
    ratio = cost / max(problem.run.pulses * float(problem.correction.p_pass), cost)
    # These balance the finite-size cost, the fluctuations of the tests, and the key that they
    # displace. The powers follow from that balance, and the factors were fitted to a few optima.
    devices = problem.statement.devices
    if devices.measurements:
        tests = min(0.4, (2 * ratio) ** (1 / 4))
        beta, decoys = (0.12 if devices.has_intensities else 0.25) * ratio**0.5, tests / 2
    elif devices.has_intensities:  # a relay's best tests need a decoy from both users
        tests = decoys = min(0.4, (150 * ratio) ** (1 / 6))
        beta = 0.2 * tests**2 * ratio**0.5
    else:
        tests = decoys = min(0.4, (30 * ratio) ** (1 / 4))
        beta = 0.25 * ratio**0.5
    logs = np.log([beta, tests**2 / 2, decoys, tests / (1 - tests)]).tolist()
    guesses, guessed = dict(zip(plan_choices(task), logs, strict=True)), dict(setting)
    for parameter in (parameter for parameter in parameters if parameter.name in guesses):
        shape = np.array(parameter.coordinates(parameter.start))
        coordinates = guesses[parameter.name] + shape - shape.max()
        guessed[parameter.name] = parameter.value(coordinates.tolist(), DIGITS)
    return guessed


def other_relay_peak(task: Task, space: SearchSpace, found: Setting) -> Setting | None:
    """A start near a relay's other local maximum, if it has one.

    A relay can be tested by other states, or by the sample alone, and each way has a peak. With
    decoys the sample alone tests nothing.
    """
    sample, beta, decoys = map(
        task.values.option_name, ("sample", "beta", "intensity_probabilities")
    )
    is_relay = "relay" in task.request.protocol.sections
    if not (is_relay and {sample, "pz"} <= set(plan_choices(task)) & set(found)) or decoys in found:
        return None
    guess = space.setting(space.guess)
    other = {**found, **{name: guess[name] for name in ("pz", sample, beta) if name in guess}}
    pz, guessed_pz, share = np.array([found["pz"], guess["pz"], guess[sample]]).tolist()
    no_tests = 0 if task.values.declared["pz"].default == 0 else 1
    if abs(no_tests - pz) > abs(no_tests - guessed_pz) / 8:
        other |= {"pz": abs(no_tests - 1e-7), sample: min(5 * share, 0.3)}
    return other


class Trail:
    """The optima along one parameter, from which the next is predicted.

    The first guess follows the parameter already, so only the offsets from it are extrapolated.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.secants: tuple[Secant, ...] = ()
        """What the last search learnt of the curvature."""
        self._offsets: dict[float, Floats] = {}

    def record(self, task: Task, offset: Floats, secants: tuple[Secant, ...]) -> None:
        self._offsets[self._position(task)], self.secants = offset, secants

    def forget(self) -> None:
        self._offsets, self.secants = {}, ()

    def predict(self, task: Task) -> Floats | None:
        """The offset at this task's value, from a polynomial through the nearest three."""
        position = self._position(task)
        nearest = sorted(self._offsets, key=lambda known: abs(known - position))[:3]
        if not nearest:
            return None
        places = np.array([position, *nearest])
        if places.max() > 5 * places.min() > 0:
            places = np.log(places)
        gaps, offsets = places[1:] - places[0], np.array([self._offsets[x] for x in nearest])
        for count in range(len(nearest), 1, -1):
            powers = np.vander(gaps[:count] / abs(gaps[count - 1]), increasing=True)
            weights = np.linalg.pinv(powers)[0]
            if np.abs(weights).sum() < 8:  # or else it would magnify the errors of the optima
                return np.asarray(
                    offsets[0] + np.clip(weights @ offsets[:count] - offsets[0], -1, 1)
                )
        return np.asarray(offsets[0])

    def _position(self, task: Task) -> float:
        return float(np.ravel(task.request.parameters[self.name])[0])
