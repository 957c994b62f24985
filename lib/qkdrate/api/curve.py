"""The rate along one parameter."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

from qkdrate.api.curve_points import columns, solve_points
from qkdrate.api.scan_values import scan_grid
from qkdrate.compiler.compile import Compiled
from qkdrate.compiler.premises import all_premises
from qkdrate.core.errors import InputError, SolveError
from qkdrate.core.kernel.balls import precise
from qkdrate.core.notes import Note, Premise
from qkdrate.diagnostics.notes import notes_on
from qkdrate.diagnostics.validation import validated_point
from qkdrate.protocol.loading import ProtocolLike
from qkdrate.search.task import Task, make_task
from qkdrate.tables.logs import summed

if TYPE_CHECKING:
    import pandas

_Remark = TypeVar("_Remark", Premise, Note)
BOTH_METHODS = ("conic", "phase-error")


def curve(
    protocol: ProtocolLike,
    distances: Iterable[float] | str | None = None,
    *,
    scan: Mapping[str, Iterable[float] | str] | None = None,
    jobs: int | None = None,
    progress: bool = False,
    method: str = "conic",
    engine: str | None = None,
    data: Any = None,
    sum_over: str | None = None,
    loss_profile: Any = None,
    optimise: str | Iterable[str] = (),
    key_bases: str | None = None,
    error_correction: str = "binary-entropy",
    **parameters: Any,
) -> "pandas.DataFrame":
    """Proven rates along one parameter, as a DataFrame with a row for each point.

    A point that fails has its reason in the column `failure`, and no rate.

    Args:
        protocol: As for `rate`.
        distances: In km, as numbers or as text such as "0:200:5".
        scan: The values of another parameter to go along, such as {"epsilon": [0, 1e-6]}. After
            `distances` or a first parameter, one more gives a curve for each of its values.
        jobs: The number of processes. The default is all cores.
        progress: Whether to show a progress bar.
        method: As for `rate`. Or "both", for the rows of each method, with a column `method`.
        engine: As for `rate`.
        data: As for `rate`.
        sum_over: As for `rate`.
        loss_profile: As for `rate`.
        optimise: As for `rate`. They are chosen anew at each point.
        key_bases: As for `rate`.
        error_correction: As for `rate`.
        **parameters: The values of the parameters that do not vary.

    Example:
        >>> import qkdrate
        >>> table = qkdrate.curve("bb84", [0, 50], efficiency=1, dark_count=0)
        >>> table["rate"].round(4).tolist()
        [1.0, 0.1]
    """
    grid, table = scan_grid(distances, scan), summed(data, sum_over)
    optimised = [optimise] if isinstance(optimise, str) else list(optimise)
    tasks = [
        make_task(
            protocol,
            parameters,
            method=one_method,
            engine=engine,
            data=table,
            loss_profile=loss_profile,
            optimise=optimised,
            key_bases=key_bases,
            error_correction=error_correction,
            grid=grid,
        )
        for one_method in (BOTH_METHODS if method == "both" else [method])
    ]
    return _solved_curves(tasks, grid, jobs, progress)


def _solved_curves(
    tasks: Sequence[Task], grid: Mapping[str, Sequence[float]], jobs: int | None, progress: bool
) -> "pandas.DataFrame":
    """The table of one task, or of one for each method."""
    import pandas

    (name, values), *others = grid.items()
    shared = [shared_by_points(task, grid) for task in tasks]
    family = [{other: value} for other, listed in others for value in listed] or [{}]
    curves = [[fixed | {name: value} for value in values] for fixed in family]
    work = [(task, points) for task in tasks for points in curves]
    rows = list(solve_points(work, jobs, progress))
    if all(row["failure"] for row in rows):
        raise SolveError(f"every point {rows[0]['failure']}")
    names = columns(tasks[-1], list(grid))  # the phase-error method may have one more
    frame = pandas.DataFrame(rows, columns=names).astype(dict.fromkeys(names[:-2], float))
    about, premises, notes = shared[0]
    if len(tasks) > 1:
        frame["method"] = [task.request.method for task, points in work for _ in points]
        premises = _of_both_methods([listed for _, listed, _ in shared])
        notes = _of_both_methods([listed for _, _, listed in shared])
        about["method"] = "both"
        about |= {"assumptions": tuple(map(str, premises)), "notes": tuple(map(str, notes))}
    frame.attrs.update(about)
    keep_for_reports(frame, tasks[0], premises, notes)
    return frame


def keep_for_reports(
    frame: "pandas.DataFrame", task: Task | None, premises: Iterable[Premise], notes: Iterable[Note]
) -> None:
    """Attach these to a table, to be pickled with it. Pandas would write `attrs` to files."""
    hidden = {"_task": task, "_premises": tuple(premises), "_notes": tuple(notes)}
    vars(frame).update(hidden, _metadata=list(hidden))


def _of_both_methods(by_method: Sequence[Sequence[_Remark]]) -> tuple[_Remark, ...]:
    """What holds for both methods, and then what is said of one alone."""
    first, second = by_method
    return tuple(remark for remark in first if remark in second) + tuple(
        remark._replace(text=f"With the {method} method: {remark.text}")
        for method, remarks in zip(BOTH_METHODS, by_method, strict=True)
        for remark in remarks
        if not (remark in first and remark in second)
    )


def shared_by_points(
    task: Task, grid: Mapping[str, Sequence[float]]
) -> tuple[dict[str, Any], tuple[Premise, ...], tuple[Note, ...]]:
    """What a scan's points share, its premises and notes. It refuses a mistake that all have."""
    compiled, ends = validated_point(task, grid), {}
    # A premise of one end alone, such as that ε is 0, must not pass for that of every point.
    for pick in (min, max):
        point = {name: [pick(values)] for name, values in grid.items()}
        with suppress(InputError):
            place = ", ".join(f"{name} = {value:.7g}" for name, (value,) in point.items())
            ends[place] = _premises(validated_point(task, point))
    premises = _premises(compiled)
    shared = [premise for premise in premises if all(premise in end for end in ends.values())]
    special = [
        premise._replace(text=f"At {place}: {premise.text}")
        for place, end in ends.items()
        for premise in end
        if premise not in shared
    ]
    if special:
        premises = (*shared, *special)
    values, varied = compiled.setup.values, {*grid, *task.optimised}
    if task.request.profile is not None:
        varied.add(values.option_name("pulses"))
    for name in values.used:  # a default may follow what is varied
        if name not in compiled.request.parameters and varied & set(values.declared[name].needs):
            varied.add(name)
    notes = precise(notes_on)(compiled)
    about = {
        "protocol": task.request.protocol.name,
        "method": task.request.method,
        "parameters": {name: values.used[name] for name in sorted(values.used.keys() - varied)},
        "assumptions": tuple(map(str, premises)),
        "notes": tuple(map(str, notes)),
    }
    return about, premises, notes


@precise
def _premises(compiled: Compiled) -> tuple[Premise, ...]:
    return tuple(all_premises(compiled))


def scanned_names(frame: "pandas.DataFrame") -> list[str]:
    """The parameter along which the curves run, and then any that tells them apart."""
    names = [str(name) for name in frame.columns]
    return names[: min(max(names.index("rate"), 1), 2)]
