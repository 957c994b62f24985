"""Solving a result's problem again, after a change."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

from qkdrate.api.length import solve_length
from qkdrate.api.rate import solve_task
from qkdrate.api.results import Result
from qkdrate.compiler.request import Kind
from qkdrate.core.kernel.balls import Floats, precise
from qkdrate.protocol.parameter_table import Applies, names_that_apply
from qkdrate.search.starts import search_space
from qkdrate.search.task import Task

_Derived = TypeVar("_Derived")


def remembered(result: Result, key: Hashable, derive: Callable[[], _Derived]) -> _Derived:
    """Something that follows from a result, derived only the first time that it is asked for."""
    known: dict[Hashable, _Derived] = vars(result).setdefault("_derived", {})
    if key not in known:
        known[key] = derive()
    return known[key]


def has_key(result: Result) -> bool:
    """A finite run must give a whole bit."""
    return result.rate > 0 and result.key_bits != 0


def key_rate(result: Result) -> float:
    return result.rate if has_key(result) else 0.0


def solve_again(task: Task, near: Result | None = None) -> Result:
    """What is optimised starts from its values in `near`."""
    if task.request.is_length:
        return solve_length(task)
    if near is None or not set(task.optimised) <= set(near.parameters):
        return solve_task(task)
    return solve_task(task, [near.parameters[name] for name in task.optimised])


@precise
def guessed(task: Task, result: Result | None = None) -> Task:
    """The task at good settings, without a search: a first guess, or `result`'s carried over."""
    if not task.optimised:
        return task
    space = search_space(task)
    offset = 0 if result is None else _offset_from_guess(result, task.optimised)
    return task.at(space.setting(space.guess + offset))


def _offset_from_guess(result: Result, optimised: tuple[str, ...]) -> Floats:
    """How far a result's optimum lies from the first guess at it. Every variation asks for it."""

    def offset() -> Floats:
        # The intensities that are given are where their search starts.
        free = without(result._task, *(name for name in optimised if name != "intensities"))
        space = search_space(replace(free, optimised=optimised))
        return space.coordinates(result.parameters) - space.guess

    return remembered(result, ("offset", optimised), offset)


def frugal(task: Task, result: Result) -> Task:
    """A finite key's optimisation takes tens of solves, so its variations do without one."""
    if not task.request.is_length:
        return guessed(task, result) if task.request.is_finite else task
    beta = task.values.option_name("beta")
    return task.at({beta: result.parameters[beta]}) if has_key(result) else task


def without(task: Task, *options: str) -> Task:
    """The task with these neither given, nor set by the protocol's file, nor optimised."""
    names = {task.values.option_name(option) for option in options}
    given = {name: value for name, value in task.request.parameters.items() if name not in names}
    optimised = tuple(name for name in task.optimised if name not in names)
    picked = tuple(name for name in task.request.optimised if name not in names)
    protocol = task.request.protocol.without_values(names)
    request = replace(task.request, protocol=protocol, parameters=given, optimised=picked)
    return replace(task, request=request, optimised=optimised)


def endless(task: Task) -> Task:
    """The asymptotic rate of the devices that a plan is for."""
    free = (
        ("pz",) if "pz" in task.optimised and task.values.declared["pz"].default in (0, 1) else ()
    )
    finite = names_that_apply(Applies.FINITE)
    task = without(task, *finite, *free, "intensity_probabilities")
    return replace(task, request=replace(task.request, kind=Kind.SIMULATED_RATE, bases=()))
