"""A figure's curve: followed from 0 km to where its key ends, stored, and certified."""

import csv
import json
import math
import shutil
import sys
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

from qkdrate.api.curve import shared_by_points
from qkdrate.api.curve_points import CurveRow, best_values, columns, row_of
from qkdrate.api.limit_search import Margins
from qkdrate.api.rate import solve_task
from qkdrate.api.results import KeyRate
from qkdrate.api.verify import verify
from qkdrate.core.errors import ProofError, QkdRateError, SolveError
from qkdrate.files.atomic import write_text
from qkdrate.reports.curve_text import csv_form, paper_form
from qkdrate.reproduce.workflow import fingerprints, paths
from qkdrate.reproduce.workflow.config import Curve
from qkdrate.search.limit_ranges import limit_range
from qkdrate.search.starts import Trail
from qkdrate.solver.engines.neighbours import neighbours

_END_KM = 0.1
"""A fine curve goes on below its figure's floor, until it is this near to its end."""
_COARSE_CLOSENESS = 5e-3
_PLUNGE_KM = 2
"""So near to its end, a curve is all but vertical, and needs few points."""


class _End(NamedTuple):
    """Where a curve's key ends."""

    last: float
    """The furthest distance with proven key."""
    result: KeyRate
    """The result there."""
    distance: float
    """Where the rate reaches 0, or ∞ if the curve stops before that."""


@neighbours()
def trace(curve: Curve) -> tuple[list[CurveRow], float | None]:
    """The points with key, and the distance at which it ends, unless that is past the last one.

    The points follow the grid, and crowd where the curve plunges. On a fine asymptotic curve they
    close in on the end so well that a search for it would only add an eighth to the time.
    """
    needs_search = curve.is_coarse or curve.task.request.is_finite
    rows: list[CurveRow] = []
    distance, trail = 0.0, Trail("distance")
    end: _End | None = None
    while end is None or distance < end.last:
        point = {"distance": distance}
        try:
            result = solve_task(curve.task.at(point), trail)
        except SolveError as error:
            raise SolveError(f"{curve.name} at {distance:g} km: {error}") from None
        print(f"{curve.name}: {distance:g} km, {result.lower:.3e}", file=sys.stderr)
        if result.rate > 0:
            rows.append(row_of(curve.task, point, result))
        elif not rows:
            return [], 0.0
        if end is None and (needs_search or result.rate <= 0):
            distance = rows[-1]["distance"]
            end = _find_end(curve, distance, trail)
        expected_end = end.distance if end else distance + _way_to_zero(rows)
        if result.rate < curve.floor and expected_end - distance < _END_KM:
            return rows, round(expected_end, 3)
        if distance >= curve.max_distance:
            return rows, None
        distance = _next_distance(curve, distance, expected_end)
    if end.last > rows[-1]["distance"]:
        point = {"distance": end.last}
        # The search for the end refined its settings only until it had some key.
        hint = [end.result.parameters[name] for name in curve.task.optimised]
        refined = solve_task(curve.task.at(point), hint)
        rows.append(row_of(curve.task, point, refined if refined.rate > 0 else end.result))
    return rows, round(end.distance, 3) if math.isfinite(end.distance) else None


def _way_to_zero(rows: list[CurveRow]) -> float:
    """The kilometres after which the line through the last two points has no key left."""
    if len(rows) < 2 or not (fall := rows[-2]["rate"] - rows[-1]["rate"]) > 0:
        return math.inf
    return float((rows[-1]["distance"] - rows[-2]["distance"]) * rows[-1]["rate"] / fall)


def _find_end(curve: Curve, start: float, trail: Trail) -> _End:
    """The end of the key, from a distance that has some."""
    # The rough optima of this search would spoil the predictions for the points.
    margins = Margins(curve.task, "distance", needs_a_bit=False, trail=deepcopy(trail))

    def proven(distance: float) -> KeyRate:
        if isinstance(outcome := margins.outcome(distance), QkdRateError):
            raise SolveError(f"{curve.name} at {distance:g} km: {outcome}")
        return outcome

    margins(start)  # it may be the last with key, and then its settings are needed
    line = limit_range(curve.task.request.protocol, "distance").line
    line = replace(line, closeness=_COARSE_CLOSENESS) if curve.is_coarse else line
    last, beyond = margins.boundary(line, start, float(curve.max_distance))
    if beyond is None:
        return _End(last, proven(last), math.inf)
    proven(beyond)
    share = margins(last) / (margins(last) - margins(beyond))
    return _End(last, proven(last), last + (beyond - last) * share)


def _next_distance(curve: Curve, distance: float, end: float) -> float:
    """The next point of the grid, or a part of the way to the end of the key if that is nearer."""
    left = end - distance
    # The share of the way that a step takes, and the most that it may take to land on the grid.
    if curve.is_coarse:
        usual, most = 0.7, 0.9
    elif left < _PLUNGE_KM:
        usual, most = 0.6, 0.6
    else:
        usual, most = 0.4, 0.52
    step = usual * left
    on_grid = min((distance // curve.step + 1) * curve.step, curve.max_distance)
    if on_grid < distance + most * left:
        return float(on_grid)
    if curve.is_coarse and step < curve.step / 5:
        return end
    return round(distance + step, max(0, 1 - math.floor(math.log10(step))))


def is_current(curve: Curve) -> bool:
    *files, record = paths.table_files(curve.name)
    # The fingerprint takes a second, which a run from nothing need not wait for.
    return record.exists() and fingerprints.is_recorded(record, fingerprints.of_curve(curve), files)


def is_proven_here(name: str) -> bool:
    """Whether the table was computed or certified in this folder, and did not just come in it."""
    note = paths.PROVEN / name
    return note.is_file() and note.read_bytes() == paths.table_files(name)[2].read_bytes()


def _note_as_proven(name: str) -> None:
    paths.PROVEN.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(paths.table_files(name)[2], paths.PROVEN / name)


def compute(curve: Curve) -> None:
    """Trace a curve, and store its table, its details and its record."""
    rows, end = trace(curve)
    table, details, record = paths.table_files(curve.name)
    details.parent.mkdir(parents=True, exist_ok=True)
    write_text(details, csv_form(rows, columns(curve.task, ["distance"])[:-1]))
    write_text(table, paper_form(rows, "distance"))
    about, _, _ = shared_by_points(curve.task, {"distance": [0.0]})
    about |= {"engine": curve.task.engine or "default", "key_ends_km": end}
    fingerprints.write_record(record, fingerprints.of_curve(curve), [table, details], about)
    _note_as_proven(curve.name)


def read_points(name: str) -> list[tuple[float, float]]:
    """The distances and rates of a stored table."""
    lines = (paths.TABLES / name).read_text(encoding="utf-8").splitlines()
    return [(float(km), float(rate)) for km, rate in map(str.split, lines)]


def read_details(name: str) -> tuple[dict[float, dict[str, float]], dict[str, Any]]:
    """The rows by distance, and the record."""
    _, details, record = paths.table_files(name)
    with details.open(encoding="utf-8") as file:
        rows = [
            {k: float(v) for k, v in row.items() if k != "wide"} for row in csv.DictReader(file)
        ]
    return {row["distance"]: row for row in rows}, json.loads(record.read_text(encoding="utf-8"))


def certify(curve: Curve) -> int:
    """Write and verify a certificate for each number in the table. Returns how many."""
    details, _ = read_details(curve.name)
    shutil.rmtree(paths.CERTIFICATES / curve.name, ignore_errors=True)
    (paths.CERTIFICATES / curve.name).mkdir(parents=True)
    points = read_points(curve.name)
    for distance, claim in points:
        values = {"distance": distance, **best_values(curve.task, details[distance])}
        path = paths.CERTIFICATES / curve.name / f"{distance:.15g}km.json"
        # Another machine rounds differently, and may need a tighter solve to reach the rate.
        for sharpness in (1, 30, 1000):
            result = solve_task(replace(curve.task.at(values), sharpness=sharpness, engine=None))
            if result.lower >= claim:
                break
        result.save_certificate(path)
        if not (proven := verify(path).lower) >= claim:
            raise ProofError(
                f"{curve.name} has {claim!r} at {distance:g} km, but only {proven!r} is proven"
            )
    _note_as_proven(curve.name)
    return len(points)
