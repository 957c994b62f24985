"""When data do not fit: the smallest tolerances of the devices that would explain them.

One search serves rates and lengths. It widens the request, and puts it to the very test that
refused it, so every value that it names has been tried as it is printed. No bound rests on it.

It takes 5 to 40 solves. Each value is within about 10% of the least that fits, or within a factor
of 2 for combinations and large protocols. `widenings.py` says how far each tolerance is tried.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from qkdrate.compiler.compile import Compiled, compile_request
from qkdrate.compiler.request import Kind, Request
from qkdrate.core.errors import ImpossibleData, InputError, SolveError
from qkdrate.core.kernel.balls import precise
from qkdrate.diagnostics.goodness_of_fit import refuse_misfit
from qkdrate.diagnostics.impossible_data import refuse_if_impossible
from qkdrate.diagnostics.misfit import Misfit
from qkdrate.diagnostics.validation import validate
from qkdrate.diagnostics.widenings import Sizes, Widening, as_typed, two_digits, widened, widenings
from qkdrate.progress import report
from qkdrate.protocol.parameter_table import CURRENT_RULES
from qkdrate.protocol.setup import planned_intensities
from qkdrate.protocol.tolerances import DARK_COUNTS
from qkdrate.search.boundaries import Line, narrow_bracket
from qkdrate.solver.bracket import one_thread

CALIBRATION = (
    "A tolerance must come from a calibration of the devices, and must not be picked to make the "
    "counts fit. The true deviation may be larger than the least that fits, or of another kind, "
    "and the key would then be too long"
)
_CLOSE, _ROUGH = 0.11, 1.0
"""A search ends when a size that fits is larger by this share than one that does not."""
_MANY_PULSES = 50
"""With more kinds of pulse, as in decoy MDI, a solve takes seconds, and the search is rough."""


@contextmanager
def explaining_misfit(fixed: str | None = None) -> Iterator[None]:
    """Add to a `Misfit` what would explain it. The option `fixed` is never suggested.

    That takes tens of solves, so it belongs only where the refusal reaches the user.
    """
    try:
        yield
    except Misfit as misfit:
        try:
            lines = _explanation(misfit, fixed)
        finally:
            report("search", "")
        raise ImpossibleData(".\n".join([str(misfit), *lines])) from None


@precise
def _explanation(misfit: Misfit, fixed: str | None) -> list[str]:
    assert misfit.request is not None
    request, has_plan = misfit.request, misfit.request.kind is Kind.PLANNED_LENGTH
    if has_plan:
        request = _without_plan(request)
    with one_thread():
        search = _Search(request, fixed, misfit.distance)
        found = search.singles() or search.combination()
    if not found and not misfit.places:
        return []  # a wrong frequency, whose refusal has named the cause
    lines = _suggestions(request, found) if found else _no_explanation(search, misfit.places)
    if fixed != "efficiency_error" and _has_no_room_for_efficiencies(search):
        lines.append(
            "No efficiency error was tried, since the detectors are described as passing all the "
            "light. State their absolute efficiency, in their rows or with --efficiency"
        )
    if request.method != "conic" and request.resolved()[0].measurements:
        lines.append("No tolerance of the detectors was tried, since those need --method conic")
    if found and has_plan:
        lines.append(
            "A plan fixes its tolerances. To change one, give the protocol and its options in "
            "place of the plan"
        )
    return lines


def _without_plan(request: Request) -> Request:
    """The request that gives the protocol and its options in place of the plan."""
    unplanned = replace(request, kind=Kind.UNPLANNED_LENGTH, bases=(), rules=CURRENT_RULES)
    if sent := planned_intensities(request.resolved()[0]):
        name = request.values.option_name("intensities")
        unplanned = replace(unplanned, parameters={**request.parameters, name: sent})
    try:
        unplanned.resolved()
    except InputError:
        return request  # it has the same devices and counts
    return unplanned


def _has_no_room_for_efficiencies(search: "_Search") -> bool:
    """Whether it is the size of a transfer matrix that rules out an efficiency error."""
    request = search.request
    return (
        request.method == "conic"
        and bool(request.resolved()[0].receiver.flags)
        and request.values.option("efficiency_error") == 0
        and all(widening.option != "efficiency_error" for widening in search.widenings)
    )


def _suggestions(request: Request, found: Sequence[Sizes]) -> list[str]:
    if len(found[0]) > 1:
        heading = "No single plausible tolerance explains the data. These together would:"
    elif len(found) > 1:
        heading = "Any one of these tolerances would explain the data, and much less would not:"
    else:
        heading = "This tolerance would explain the data, and much less would not:"
    rows = [
        f"  {as_typed(request, sizes)}  ({', and '.join(widening.cause for widening in sizes)})"
        for sizes in found
    ]
    lines = ["\n".join([heading, *rows, CALIBRATION])]
    if _hides_intensity_probabilities(request):
        lines.append("The table has no column pulses, so check intensity_probabilities too")
    return lines


def _no_explanation(search: "_Search", places: str) -> list[str]:
    tried = as_typed(search.request, {widening: widening.most for widening in search.widenings})
    suspects = "the labels, the states, the receiver, and the probabilities of Bob's bases"
    if _has_intensities(search.request):
        suspects = f"the intensities, intensity_probabilities, {suspects}"
    verdict = f"No plausible tolerance explains the data, not even {tried}"
    return [verdict, places, f"Check {suspects}"] if tried else [places, f"Check {suspects}"]


def _has_intensities(request: Request) -> bool:
    return request.table is not None and any(row.intensity for row in request.table.rows)


def _hides_intensity_probabilities(request: Request) -> bool:
    """Whether the pulses of each intensity are inferred from the stated probabilities."""
    rows = request.table.sifted if request.table else ()
    return any(row.intensity and row.detections is not None and row.pulses is None for row in rows)


class _Search:
    """The search for the least sizes at which one request's data fit."""

    def __init__(self, request: Request, fixed: str | None, distance: float) -> None:
        self.request, self._first_distance = request, distance
        self._distances: dict[str, float | None] = {}
        self._closeness = _CLOSE
        accepted = (self._accepted(w) for w in widenings(request) if w.option != fixed)
        self.widenings = [widening for widening in accepted if widening is not None]

    def singles(self) -> list[Sizes]:
        """Each tolerance that explains the data alone, at its least size."""
        enough = [w for w in self.widenings if self._fits({w: w.most})]
        return [self._shrunk({widening: widening.most}) for widening in enough]

    def combination(self) -> list[Sizes]:
        """The first of the smallest sets of tolerances that explain the data together, if any."""
        if not self.widenings or not self._fits({w: w.most for w in self.widenings}):
            return []
        sets = (
            {widening: widening.most for widening in chosen}
            for count in range(2, len(self.widenings) + 1)
            for chosen in itertools.combinations(self.widenings, count)
        )
        largest = next(filter(self._fits, sets))
        # Shrink them together first. Otherwise one would stay huge, to spare the other a little.
        smaller = (_scaled(largest, 0.5**halvings) for halvings in range(1, 8))
        return [self._shrunk([largest, *itertools.takewhile(self._fits, smaller)][-1])]

    def _compiled(self, sizes: Sizes) -> Compiled:
        """Raises `InputError` where the command with these options would."""
        compiled = compile_request(widened(self.request, sizes))
        validate(compiled, (), ())
        return compiled

    def _is_accepted(self, widening: Widening, size: float) -> bool:
        try:
            compiled = self._compiled({widening: size})
            _ = compiled.statement.devices.receiver  # it refuses ranges that are too wide
        except ImpossibleData:
            return True  # it may yet help beside another
        except InputError:
            return False
        if len(compiled.statement.devices.pulses) > _MANY_PULSES:
            self._closeness = _ROUGH
        values = compiled.setup.values
        return widening.option == DARK_COUNTS or values.option_name(widening.option) in values.used

    def _accepted(self, widening: Widening) -> Widening | None:
        """The widening, up to a size that these devices take. None if they have no use for it."""
        most = widening.most
        if most > widening.least and self._is_accepted(widening, most):
            return widening
        if not self._is_accepted(widening, widening.least):
            return None
        while (most := two_digits(0.8 * most)) > widening.least:
            if self._is_accepted(widening, most):
                return replace(widening, most=most)
        return None

    def _distance(self, sizes: Sizes) -> float | None:
        """None if the data fit. Otherwise `Misfit.distance`, or 0 if the test gave no answer."""
        flags = as_typed(self.request, sizes)
        if flags not in self._distances:
            report("search", f"the data do not fit; trying {flags}")
            test = refuse_misfit if self.request.is_length else refuse_if_impossible
            try:
                test(self._compiled(sizes))
            except (InputError, SolveError) as error:
                self._distances[flags] = error.distance if isinstance(error, Misfit) else 0.0
            else:
                self._distances[flags] = None
        return self._distances[flags]

    def _fits(self, sizes: Sizes) -> bool:
        return self._distance(sizes) is None

    def _shrunk(self, sizes: Sizes) -> Sizes:
        """Sizes that fit, with each in turn made as small as the others allow."""
        for widening in sizes:
            sizes = sizes | {widening: self._least_size(sizes, widening)}
        return sizes

    def _least_size(self, sizes: Sizes, varied: Widening) -> float:
        """The size of one widening, to two digits, at which the data begin to fit."""
        low, high = varied.least, sizes[varied]

        def misfit(size: float) -> float:
            """It is infinite where only the verdict is known, as for every size that fits."""
            if size == low:
                return self._first_distance if len(sizes) == 1 else math.inf
            distance = None if size == high else self._distance(sizes | {varied: size})
            return -math.inf if distance is None else distance or math.inf

        closeness = self._closeness if len(sizes) == 1 else _ROUGH
        line = Line(low, high, low, math.inf, closeness=closeness, digits=2, power=varied.power)
        return narrow_bracket(misfit, line, low, high)[1]


def _scaled(sizes: Sizes, share: float) -> Sizes:
    return {w: max(two_digits(size * share ** (1 / w.power)), w.least) for w, size in sizes.items()}
