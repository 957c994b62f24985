"""The short report that the command line prints by default. It aims at 24 lines of 80 columns."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from qkdrate.api.limit import Limit
from qkdrate.api.results import KeyLength, KeyRate, Result
from qkdrate.compiler.compile import Compiled
from qkdrate.compiler.short_summary import intensity_rows, note_row, premise_rows, qber_row
from qkdrate.core.kernel.balls import precise
from qkdrate.core.notes import Note, Topic
from qkdrate.core.wording import rounded_down, rounded_up
from qkdrate.display import SCREEN_LINES, Row, parameters_in_words, percent, speed_in_words, wrapped
from qkdrate.protocol.parameter_table import UNITS
from qkdrate.reports.key_breakdown import compiled_again, key_breakdown

_DIGITS = 7


@precise
def short_report(result: Result, data: object = None, more: Sequence[Note] = ()) -> str:
    """The answer, where the bits went, the premises by name, and the notes."""
    compiled = compiled_again(result)
    rows = [
        *(_length_rows(result) if isinstance(result, KeyLength) else _rate_rows(result)),
        _protocol_row(result, compiled, data),
        *intensity_rows(compiled.statement.devices),
        *_chosen_rows(result),
        qber_row(compiled.problem, compiled),
        _bits_row(result, compiled),
        *premise_rows(result._premises),
    ]
    return _with_notes(rows, [*result._notes, *more])


@precise
def short_limit_report(found: Limit, data: object = None) -> str:
    result = found.result
    compiled = compiled_again(result)
    rows = [*((name.capitalize(), text) for name, text in found._limit_rows())]
    if found.rate:
        rows.append(
            ("Key rate", f"{rounded_down(found.rate, _DIGITS)} bits per pulse there, proven")
        )
    rows += [
        *_speed_rows(result),
        _protocol_row(result, compiled, data),
        *intensity_rows(compiled.statement.devices),
        *_chosen_rows(result),
        qber_row(compiled.problem, compiled),
        *premise_rows(result._premises),
    ]
    return _with_notes(rows, [*result._notes, *(Note(Topic.PROOF, text) for text in found.notes)])


def _rate_rows(result: KeyRate) -> Iterator[Row]:
    rate = f"{rounded_down(result.rate, _DIGITS)} bits per pulse, proven"
    if result.key_bits is not None:
        yield "Key", f"{_bits(result.key_bits)}, if the counts are the expected ones"
    if not result.rate > 0:
        rate = f"no key (the proven bound is {rounded_down(result.lower, 4)} bits per pulse)"
    elif result.wide:
        rate += f"; the best may be up to {rounded_up(result.upper, _DIGITS)}"
    yield "Key rate", rate
    yield from _speed_rows(result)


def _length_rows(result: KeyLength) -> Iterator[Row]:
    yield "Key", f"{_bits(result.key_bits)}, {result._standing}"
    rate = f"{rounded_down(result.rate, 5)} bits per pulse" if result.key_bits else "no key"
    yield "Key rate", f"{rate}; secrecy {result.secrecy!r}, correctness {result.correctness!r}"
    yield from _speed_rows(result)


def _bits(count: int) -> str:
    return "1 bit" if count == 1 else f"{count:,} bits"


def _speed_rows(result: Result) -> Iterator[Row]:
    if result.bits_per_second:
        yield "Speed", speed_in_words(result.bits_per_second)


def _protocol_row(result: Result, compiled: Compiled, data: object) -> Row:
    """What the number is for."""
    request, run = compiled.request, compiled.statement.run
    if request.table is not None:
        source = f"on {Path(data).name}" if isinstance(data, str) and data != "-" else "on the data"
    else:
        losses = {name: result.parameters.get(name) for name in ("distance", "loss_db")}
        listed = [f"{value:.7g} {UNITS[name]}" for name, value in losses.items() if value]
        listed += ["a loss profile"] if request.profile is not None else []
        source = f"simulated over {' and '.join(listed)}" if listed else "simulated"
        if compiled.setup.channel.yields is not None:
            source = "on its stated yields"
    parts = [
        f"{result.protocol} {source}",
        "asymptotic" if run is None else f"{run.pulses:,} pulses",
    ]
    if request.is_length:
        parts.append("by a plan" if request.has_plan else "no plan")
    elif run is not None:
        parts.append(f"secrecy {float(run.secrecy)!r}")
    if request.method != "conic":
        parts.append(f"{request.method} method")
    return "Protocol", ", ".join(parts)


def _chosen_rows(result: Result) -> Iterator[Row]:
    """The settings that a search picked. β of a finished run is only a part of its proof."""
    task = result._task
    names = [n for n in (*task.request.optimised, *task.optimised) if n in result.parameters]
    if names and not task.request.is_length:
        yield "Chosen", parameters_in_words({name: result.parameters[name] for name in names})


def _bits_row(result: Result, compiled: Compiled) -> Row:
    """The raw key, less what each step costs."""
    (_, raw), *costs, _ = key_breakdown(result, compiled).items()
    if run := compiled.statement.run:
        listed = (f"{math.ceil(bits * run.pulses):,} ({name})" for name, bits in costs)
        return "Raw key", f"{round(raw * run.pulses):,} bits, less {', '.join(listed)}"
    listed = (f"{percent(bits / raw, 3)} ({name})" for name, bits in costs if raw)
    return "Raw key", f"{raw:.3e} bits per pulse, less {', '.join(listed) or 'nothing'}"


def _with_notes(rows: list[Row], notes: Sequence[Note]) -> str:
    """Notes on how a table was read come last, and wait for --verbose if the screen is full."""
    notes = [note for note in notes if not note.is_detail]
    optional = [note for note in notes if note.topic is Topic.DATA and not note.is_warning]
    rows += [note_row(note) for note in notes if note not in optional]
    for shown in range(len(optional), -1, -1):
        rest = list(map(note_row, optional[:shown]))
        if shown < len(optional):
            rest.append(("Note", f"--verbose has {len(optional) - shown} more on the table."))
        text = wrapped([*rows, *rest])
        if text.count("\n") < SCREEN_LINES:
            break
    return text
