"""The parameters that a search varies, in coordinates in which a step of 1 is a large change."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qkdrate.compiler.pulses import kinds_of_pulse
from qkdrate.compiler.request import Request
from qkdrate.core.errors import InputError
from qkdrate.core.formulas import real_number
from qkdrate.core.kernel.balls import Floats
from qkdrate.protocol.parameter_table import SHADOWED
from qkdrate.protocol.parameters import Value, Values
from qkdrate.protocol.resolve import resolve

DIGITS, EXACT = 5, 15
"""The digits of a value: few, so that a result's parameters can be typed again, or all."""
_LEAST_PROBABILITY = 1e-7
_SCAN_POINTS = 15
_BRIGHTEST = 2.0


@dataclass(frozen=True)
class FreeParameter:
    """A parameter to be optimised, with the maps between its value and its coordinates."""

    name: str
    start: Value
    coordinates: Callable[[Value], list[float]]
    value: Callable[[Sequence[float], int], Value]
    """The inverse of `coordinates`, rounded to so many digits."""
    ends: tuple[float, float]
    """The bounds of each coordinate."""
    scan: tuple[Value, ...] = ()
    """Values across its range, in order, among which to look for key."""
    has_start: bool = True
    """Whether `start` is a guess at the best value, and not just the middle of the range."""
    linear_below: float = math.inf
    """For a probability that may be best at 0: so far below the first guess, its coordinate turns
    from logarithmic to linear. In a logarithm, 0 is never reached and shows no slope."""
    may_vanish: bool = True
    """Whether one step may take it to its lower bound. A decoy is worth most when nearly gone."""


class SearchSpace:
    """Several free parameters as one vector of coordinates, around a first guess at them."""

    def __init__(self, parameters: Sequence[FreeParameter], guess: Mapping[str, Value]) -> None:
        self.parameters = parameters
        guessed = [parameter.coordinates(guess[parameter.name]) for parameter in parameters]
        self._cuts = np.cumsum([len(part) for part in guessed])[:-1]
        owners = [p for p, part in zip(parameters, guessed, strict=True) for _ in part]
        self._knees = np.concatenate(guessed) - [p.linear_below for p in owners]
        self._limits = np.array([p.ends for p in owners]).reshape(-1, 2).T
        self.ends: Floats = np.logaddexp(self._limits, self._knees)
        """The lower and the upper bound of each coordinate, as two rows."""
        self.guess = self.coordinates(guess)
        self._may_vanish = np.array([p.may_vanish for p in owners])

    def reach(self, coordinates: Floats) -> Floats:
        """The bounds of one step from these coordinates, as two rows."""
        lows, highs = self.ends
        return np.array([np.where(self._may_vanish, lows, lows + (coordinates - lows) / 12), highs])

    def revived(self, coordinates: Floats) -> Iterator[Floats]:
        """The same, with each decoy in turn sent again if it has all but vanished.

        One that gives less than a count tells nothing, so it shows no slope even if more would pay.
        """
        for i in np.flatnonzero(~self._may_vanish & (coordinates < self.ends[0] + 0.01)):
            yield np.where(np.arange(len(coordinates)) == i, self.ends[0] + 0.5, coordinates)

    def coordinates(self, setting: Mapping[str, Value]) -> Floats:
        joined = np.concatenate([p.coordinates(setting[p.name]) for p in self.parameters])
        return np.asarray(np.logaddexp(np.clip(joined, *self._limits), self._knees))

    def setting(self, coordinates: Floats, digits: int = DIGITS) -> dict[str, Value]:
        """The values at these coordinates, or at the nearest that are within the bounds."""
        above_knee = -np.expm1(np.minimum(self._knees - coordinates, 0))
        with np.errstate(divide="ignore"):
            joined = coordinates + np.log(np.where(above_knee > 1e-9, above_knee, 0))
        parts = np.split(np.clip(joined, *self._limits), self._cuts)
        pairs = zip(self.parameters, parts, strict=True)
        return {parameter.name: parameter.value(part.tolist(), digits) for parameter, part in pairs}


def first_guess(parameters: Sequence[FreeParameter]) -> dict[str, Value]:
    """The starting value of each parameter."""
    return {parameter.name: parameter.start for parameter in parameters}


def free_parameters(request: Request, names: Sequence[str]) -> list[FreeParameter]:
    """Describe the named parameters for a search, or refuse one that cannot be optimised."""
    values = Values(request.protocol.declared, request.parameters)
    special: dict[str, Callable[[str], FreeParameter]] = {}
    if request.is_finite:
        has_decoys = values.option_name("intensity_probabilities") in names
        special = {values.option_name("sample"): _sample, "pz": lambda _: _pz(request, has_decoys)}
    lists = {values.option_name("intensity_probabilities"), "intensities"}
    numbers = {
        name: special[name](name) if name in special else _bounded_number(name, values)
        for name in names
        if name not in lists
    }
    given = {**request.parameters, **first_guess(list(numbers.values()))}
    return [numbers.get(name) or _list_parameter(name, request, given) for name in names]


def _bounded_number(name: str, values: Values) -> FreeParameter:
    """A number between the minimum and the maximum that the protocol declares."""
    parameter = values.declared[name]
    if parameter.choices:
        raise InputError(f"{name} is a choice, and cannot be optimised")
    if parameter.definition is not None and parameter.definition.is_discrete:
        raise InputError(f"{name} is a whole number, and cannot be optimised. Scan it with curve")
    if not math.isfinite(parameter.maximum - parameter.minimum):
        raise InputError(f"to be optimised, {name} needs a min and a max in [parameters]")
    least, most = parameter.minimum, parameter.maximum
    if name == values.option_name("preprocessing"):
        # At 1/2 the rate and its slope are 0 on any channel, and a search would end there.
        most = min(most, 0.495)
    is_logarithmic = least > 0 and most > 5 * least

    def coordinates(value: Value) -> list[float]:
        number = min(max(_number(value), least), most)
        return [math.log(number) if is_logarithmic else 2 * (number - least) / (most - least or 1)]

    def value(place: Sequence[float], digits: int = DIGITS) -> float:
        exact = math.exp(place[0]) if is_logarithmic else least + place[0] * (most - least) / 2
        return min(max(_rounded(exact, digits + 2), least), most)

    low, high = ends = coordinates(least)[0], coordinates(most)[0]
    start = (low + high) / 2
    if parameter.start is not None:
        stated = float(real_number(parameter.start, values, f"parameters.{name}.start"))
        (start,) = coordinates(stated)
        # Toward a vanishing signal there is nothing to find.
        low, high = max(low, start - 4), min(high, start + 2)
    scan = tuple(value([place]) for place in np.linspace(low, high, _SCAN_POINTS).tolist())
    has_start = parameter.start is not None
    return FreeParameter(name, value([start]), coordinates, value, ends, scan, has_start)


def _log_odds(probability: Value) -> list[float]:
    """The coordinate of a probability whose optimum may be very near 0 or 1."""
    p = min(_number(probability), 1 - _LEAST_PROBABILITY)
    return [math.log(p / (1 - p)) if p > 0 else -math.inf]


def _probability(log_odds: Sequence[float], digits: int) -> float:
    smaller = _rounded(1 / (1 + math.exp(abs(log_odds[0]))), digits)
    return smaller if log_odds[0] < 0 else round(1 - smaller, digits + 7)


def _sample(name: str) -> FreeParameter:
    """The share of kept rounds that are announced. Often none is best."""
    ends = (-math.inf, -math.log(_LEAST_PROBABILITY))
    return FreeParameter(name, 0.05, _log_odds, _probability, ends, linear_below=1)


def _pz(request: Request, has_decoys: bool) -> FreeParameter:
    """By the odds of the test basis, which is Z if `pz` defaults to the limit 0."""
    parameter = request.protocol.declared["pz"]
    largest, sign = (min(parameter.maximum, 1), 1) if parameter.default == 0 else (1, -1)

    def coordinates(pz: Value) -> list[float]:
        return [sign * _log_odds(_number(pz) / largest)[0]]

    def value(odds: Sequence[float], digits: int) -> float:
        return round(largest * _probability([sign * odds[0]], digits), digits + 7)

    ends = (math.log(_LEAST_PROBABILITY), -math.log(_LEAST_PROBABILITY))
    # A relay may do best with no test states at all, unless its pulses need decoys.
    linear_below = 1.5 if "relay" in request.protocol.sections and not has_decoys else math.inf
    start = value(_log_odds(0.2), DIGITS)
    return FreeParameter("pz", start, coordinates, value, ends, linear_below=linear_below)


def _list_parameter(name: str, request: Request, given: Mapping[str, Value]) -> FreeParameter:
    """The intensities or their probabilities, given the other parameters."""
    setup = resolve(request.protocol, given)
    intensities_by_setting: dict[object, dict[object, float]] = {}
    for pulse in kinds_of_pulse(setup, None):
        for user, (j, light) in enumerate(
            zip(setup.own_settings(pulse.setting), pulse.lights, strict=True)
        ):
            if j not in setup.senders[user].state_intensities:
                intensities_by_setting.setdefault((user, j), {})[light] = float(light.mean or 0)
    stated = setup.values.listed("intensities")
    if name == "intensities":
        if not stated or setup.values.stated("signal"):
            raise InputError(
                "to optimise the intensities, give the ones to start from with --intensities, "
                "and no signal"
            )
        return _intensities(stated, _brightest(setup.values))
    counts = {len(choices) for choices in intensities_by_setting.values()}
    if len(counts) != 1 or min(counts) < 2:
        raise InputError(
            f"{name.removeprefix(SHADOWED)} needs as many intensities for each state, and at least "
            "two. State each kind of pulse in the protocol's pulses instead"
        )
    source, channel = setup.senders[0], setup.channel
    means = [
        sum(n * float(p) for n, p in enumerate(distribution))
        for distribution in source.photon_numbers
    ]
    means = means or [float(mean) for mean in (channel.intensities or ())[0][0]]
    return _probabilities(name, means)


def _brightest(values: Values) -> float:
    """The largest intensity to try. With `g2`, a larger one has no law of 0, 1 and 2 photons.

    The best is often that very one, and a search can only slide along a bound that it knows.
    """
    if (g2 := values.optional("g2")) is None:
        return _BRIGHTEST
    error = max(values.listed("intensity_error") or [0])
    low, high, pairs = 1 - error, 1 + error, float(g2)
    discriminant = high**2 - 2 * pairs * low**2
    no_vacuum = 2 / (high + math.sqrt(discriminant)) if discriminant >= 0 else math.inf
    no_single_photons = low / (pairs * high**2) if pairs else math.inf
    return min(no_vacuum, no_single_photons) * (1 - 6 * 10.0**-DIGITS)  # however it is rounded


def _intensities(stated: list[float], brightest: float) -> FreeParameter:
    """The intensities, by their logarithms.

    The weakest of three or more is held fixed, since it is as weak as the lab can make it.
    """
    weakest = min(stated) if len(stated) > 2 else 0
    free = [i for i, mean in enumerate(stated) if mean > weakest]

    def coordinates(means: Value) -> list[float]:
        return [math.log(np.ravel(means)[i]) for i in free]

    def value(logs: Sequence[float], digits: int) -> Value:
        # Their order stays, so that each keeps its probability.
        ranked = sorted(free, key=lambda i: stated[i])
        moved = dict(zip(ranked, sorted(logs), strict=True))
        means = [
            _rounded(math.exp(moved[i]), digits) if i in moved else m for i, m in enumerate(stated)
        ]
        return tuple(means) if len(means) > 1 else means[0]

    start = tuple(stated) if len(stated) > 1 else stated[0]
    ends = (math.log(max(1e-6, 2 * weakest)), math.log(max(brightest, *stated)))
    # They are scanned together, with the strongest from 0.002 to 1.
    ratios = np.array(coordinates(start)) - math.log(max(stated) or 1)
    scan = (np.clip(ratios + log, *ends).tolist() for log in np.linspace(-6, 0, 11))
    return FreeParameter(
        "intensities", start, coordinates, value, ends, tuple(value(logs, DIGITS) for logs in scan)
    )


def _probabilities(name: str, means: Sequence[float]) -> FreeParameter:
    """Those of pulses with these intensities, by the logarithms of their ratios to the signal's."""
    signal = int(np.argmax(means))
    start = np.full(len(means), 0.3 / (len(means) - 1))
    if len(means) > 2:
        start[np.argmin(means)] /= 8  # the weakest only has to show the background

    def value(logs: Sequence[float], digits: int) -> Value:
        ratios = np.exp(logs)
        probabilities = [_rounded(ratio / (1 + ratios.sum()), digits) for ratio in ratios]
        probabilities.insert(signal, round(1 - sum(probabilities), digits + 9))
        return tuple(probabilities)

    return FreeParameter(
        name,
        value(np.log(np.delete(start, signal)).tolist(), DIGITS),
        lambda probabilities: np.log(
            np.delete(probabilities, signal) / np.ravel(probabilities)[signal]
        ).tolist(),
        value,
        (math.log(_LEAST_PROBABILITY), 4.0),
        linear_below=3,
        may_vanish=False,
    )


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _number(value: Value) -> float:
    assert isinstance(value, int | float)
    return value
