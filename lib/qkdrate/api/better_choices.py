"""Choices that are open to the user and would give clearly more key (docs/answers.md).

Each is tried by one solve at the result's own settings, and only where it could matter.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qkdrate.api.results import KeyLength, Result
from qkdrate.api.variations import key_rate, remembered, without
from qkdrate.compiler.compile import Compiled
from qkdrate.compiler.request import Kind
from qkdrate.core.errors import InputError, SolveError
from qkdrate.core.kernel.balls import precise
from qkdrate.core.model.key_length import LengthProblem
from qkdrate.core.model.statement import RunKind
from qkdrate.protocol.description import builtin
from qkdrate.search.point import Point
from qkdrate.search.task import Task
from qkdrate.solver.bracket import one_thread
from qkdrate.tables.table import Series, Sifted, Table

_CLEAR_GAIN = 0.05
_MOST_WORK = 30_000
"""Σ size³ over a program's blocks, beyond which a solve is too slow to be spent on advice."""
_ROUGHNESS = 100


def better_choices(result: Result) -> tuple[str, ...]:
    """A sentence for each such choice."""
    # A report and the command line both ask, and the result cannot change.
    return remembered(result, "better choices", lambda: _sentences(result))


@precise
def _sentences(result: Result) -> tuple[str, ...]:
    task = result._task
    task = task.at({name: result.parameters[name] for name in task.optimised})
    choices = {
        "with --key-intensities all": _with_all_intensities,
        "with --key-bases both": _with_both_bases,
        "with a plan made beforehand (rate --pulses N --certificate FILE)": _with_a_plan,
    }
    try:
        compiled = task.compile()
    except InputError:  # the result is that of a looser reading of its table
        return ()
    if not _is_quick(compiled):
        return ()
    sentences, base, run = [], key_rate(result), compiled.statement.run
    for change, rate_with in choices.items():
        rate = 0.0
        with suppress(InputError, SolveError), one_thread():  # the protocol may not allow it
            rate = rate_with(task, compiled)
        if not rate > max((1 + _CLEAR_GAIN) * base, 1 / run.pulses if run else 0):
            continue
        gain = f"about {rate / base - 1:.0%} more key" if base else f"about {rate:.2g} bits a pulse"
        if task.request.table is None:
            sentences.append(f"There would be {gain} {change}, at these settings.")
        else:
            sentences.append(f"For the next run: counts like these would give {gain} {change}.")
    if sentences and isinstance(result, KeyLength):
        sentences[-1] += " This run's options must not be picked by its counts, so leave them."
    return tuple(sentences)


def _is_quick(compiled: Compiled) -> bool:
    program = compiled.problem.program
    sizes = (
        len(sector.owners) * size for sector in program.sectors for size in program.block_sizes
    )
    return sum(size**3 for size in sizes) <= _MOST_WORK


def _with_all_intensities(task: Task, compiled: Compiled) -> float:
    """No more can be gained than the single photons of the pulses that now give no key."""
    name, pulses = task.values.option_name("key_intensities"), compiled.statement.devices.pulses
    if compiled.setup.values.used.get(name) != "strongest":
        return 0.0
    single_photons = {True: 0.0, False: 0.0}
    for pulse in pulses:
        means = [float(light.mean or 0) for light in pulse.lights]
        chance = float(pulse.probability) * math.prod(means) * math.exp(-sum(means))
        single_photons[None in pulse.key_level] += chance
    if not single_photons[True] > _CLEAR_GAIN * single_photons[False]:
        return 0.0
    return Point(_with_estimated_leak(task, compiled).at({name: "all"}), _ROUGHNESS).estimate


def _with_both_bases(task: Task, compiled: Compiled) -> float:
    """A finite run must then announce a sample, since no basis is left for tests alone."""
    origin, used = task.request.protocol.origin, compiled.setup.values.used
    chances = [used.get(name) for name in ("pz_alice", "pz_bob")]
    odds = math.prod(p / (1 - p) if isinstance(p, float) and p < 1 else math.inf for p in chances)
    if origin.get("key_bases") not in ("z", "x") or not _CLEAR_GAIN < odds < 1 / _CLEAR_GAIN:
        return 0.0
    task = _with_estimated_leak(task, compiled)
    request = replace(task.request, protocol=builtin(origin["builtin"], "both"))
    task, problem = replace(task, request=request), compiled.problem
    is_marked = request.table and any(row.is_key is not None for row in request.table.rows)
    if isinstance(problem, LengthProblem) and not (is_marked and used.get("sample")):
        kept = max(float(problem.run.pulses * problem.correction.p_pass), 1)
        sample = round(min(0.4, 8 / kept ** (1 / 3)), 6)
        table = request.table and _with_tests(request.table, sample)
        task = replace(task, request=replace(request, table=table)).at({"sample": sample})
    return Point(task, _ROUGHNESS).estimate


def _with_a_plan(task: Task, compiled: Compiled) -> float:
    """A plan pays a lower price, and the best β goes as the root of the price."""
    problem = compiled.problem
    if task.request.kind is not Kind.UNPLANNED_LENGTH or not isinstance(problem, LengthProblem):
        return 0.0

    def planned_price(unplanned: LengthProblem) -> float:
        return float(
            replace(unplanned, run=replace(unplanned.run, kind=RunKind.PLANNED)).finite_size
        )

    beta = float(problem.run.beta) * math.sqrt(planned_price(problem) / float(problem.finite_size))
    point = Point(task.at({task.values.option_name("beta"): beta}), _ROUGHNESS)
    assert isinstance(point.problem, LengthProblem)
    saved = float(point.problem.finite_size) - planned_price(point.problem)
    return point.estimate + saved / problem.run.pulses


def _with_estimated_leak(task: Task, compiled: Compiled) -> Task:
    """More kept rounds need more error correction, at the efficiency that this run had."""
    problem = compiled.problem
    if not isinstance(problem, LengthProblem) or problem.run.leaked is None:
        return task
    estimate = float(
        problem.run.pulses * problem.correction.leakage / problem.statement.inefficiency
    )
    inefficiency = float(problem.run.leaked) / max(estimate, 1)
    return without(task, "leaked").at({"ec_inefficiency": min(max(inefficiency, 1.0), 100.0)})


def _with_tests(table: Table, sample: float) -> Table:
    """The table as it would be if this share of its rounds were marked as tests."""

    def part(count: int, is_key: bool) -> int:
        return count - round(sample * count) if is_key else round(sample * count)

    def sifted(row: Sifted) -> Iterator[Sifted]:
        for is_key in (True, False):
            counts = {name: getattr(row, name) for name in ("detections", "errors", "pulses")}
            parts: Any = {name: count and part(count, is_key) for name, count in counts.items()}
            yield replace(row, is_key=is_key, fewest_errors=None, **parts)

    def series(row: Series) -> Iterator[Series]:
        for is_key in (True, False):
            counts = {outcome: part(count, is_key) for outcome, count in (row.counts or {}).items()}
            pulses = row.pulses and part(row.pulses, is_key)
            yield replace(row, is_key=is_key, counts=counts, pulses=pulses)

    return Table(
        tuple(new for row in table.series for new in series(row)),
        sifted=tuple(new for row in table.sifted for new in sifted(row)),
    )
