"""From a file or a DataFrame to a `Table` (docs/data.md)."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from decimal import Context, localcontext
from typing import Any

from qkdrate.core.errors import InputError
from qkdrate.protocol.coin import with_coin
from qkdrate.protocol.description import Description
from qkdrate.protocol.setup import Setup
from qkdrate.tables.bases import SiftingBasis, find_bases
from qkdrate.tables.column_names import Measures, folded
from qkdrate.tables.data_rows import Columns, RepeatedRow, data_rows
from qkdrate.tables.forms import example, holds_counts
from qkdrate.tables.grids import Grid, file_name_of, grids_of, naming_errors
from qkdrate.tables.header_search import series_layout, sifted_layout
from qkdrate.tables.labels import Labels
from qkdrate.tables.logs import Block, added_up, advice_on_repeats
from qkdrate.tables.numbers import Field
from qkdrate.tables.outcome_tables import (
    as_coincidences,
    bounded_series,
    counted_series,
    crossed_labels,
    entries,
)
from qkdrate.tables.sifted_tables import (
    Ambiguous,
    basis_finder,
    bounded_rows,
    check_columns,
    counted_rows,
    record_counts,
    records,
)
from qkdrate.tables.table import Table
from qkdrate.tables.unread_data import (
    refuse_hidden_intensity,
    refuse_unread_columns,
    refuse_unread_rows,
)


def read_table(data: Any, setup: Setup, protocol: Description | None = None) -> Table:
    """Read a lab's table from a path, a DataFrame with a file's columns, or a block of a log.

    A sifted table may need the `protocol`, for the names of the bases and the relay's POVM.
    """
    with naming_errors(data), localcontext(Context(prec=400)):
        if isinstance(data, Block):
            table = added_up(data, (_table([grid], setup, protocol) for grid in data.grids()))
        else:
            table = _table(grids_of(data), setup, protocol)
    source = file_name_of(data)
    return replace(
        table, source=source, looser=table.looser and replace(table.looser, source=source)
    )


def _table(grids: list[Grid], setup: Setup, protocol: Description | None) -> Table:
    layout, table = _read(grids, setup, protocol)
    if not layout.ignored:
        return table
    note = f"Columns that were ignored: {', '.join(map(repr, layout.ignored[:12]))}."
    looser = table.looser and replace(table.looser, notes=(note, *table.looser.notes))
    return replace(table, notes=(note, *table.notes), looser=looser)


def _read(grids: list[Grid], setup: Setup, protocol: Description | None) -> tuple[Columns, Table]:
    texts = _texts_at_the_top(grids)
    if setup.coin and any(map(Labels(with_coin(setup), texts).outcome, _with_a_side(texts, setup))):
        setup = with_coin(setup)
    labels = typed = Labels(setup, texts)
    if setup.receiver.users and not any(map(labels.setting, texts)):
        typed = crossed_labels(setup, texts)
    if layout := series_layout(grids, typed):
        rows = data_rows(layout, typed.setting)
        found = entries(rows, layout, typed)
        is_counted = holds_counts(layout, setup, found)
        layout.notes += _reading_notes(layout, typed)
        series = counted_series if is_counted else bounded_series
        with _advising_on_repeats(rows, layout):
            if typed is not labels:
                found = as_coincidences(found, setup, is_counted)
            table = series(found, layout, labels, setup)
        refuse_hidden_intensity(rows, layout)
        if is_counted:
            refuse_unread_columns(rows, layout, typed)
            refuse_unread_rows(grids, layout, typed)
        return layout, table
    bases = find_bases(setup, protocol)
    measures = Measures(spelling for basis in bases for spelling in basis.spellings)
    if (layout := sifted_layout(grids, labels, measures)) is None:
        raise _no_header(grids, typed, example(bases, setup, protocol))
    try:
        return layout, _sifted_table(layout, bases, setup)
    except Ambiguous as error:
        raise InputError(f"{error}{layout.unrecognised}{example(bases, setup, protocol)}") from None


@contextmanager
def _advising_on_repeats(rows: list[list[Field]], layout: Columns) -> Iterator[None]:
    try:
        yield
    except RepeatedRow as error:
        advice = advice_on_repeats(rows, layout) or error.remedy
        raise InputError(f"{error}. {advice}") from None


def _texts_at_the_top(grids: list[Grid]) -> set[str]:
    """What the first rows hold. It shows which of a protocol's ways to label a table is used."""
    texts: set[str] = set()
    for grid in grids:
        with suppress(InputError):  # it is raised again if the table is looked for in this grid
            texts.update(cell.text for row in grid.head for cell in row)
    return texts


def _with_a_side(texts: set[str], setup: Setup) -> list[str]:
    """The texts that may be an outcome with a side of the coin, such as "0Z/same"."""
    sides = tuple(map(folded, setup.coin))
    return [text for text in texts if folded(text).endswith(sides) and folded(text) != "none"]


def _reading_notes(layout: Columns, labels: Labels) -> list[str]:
    notes = [labels.polarisation_note] if labels.polarisation_note else []
    if layout.detectors:
        first, second = (layout.header[column].text[:40] for column in layout.detectors)
        notes.append(
            f"{first!r} was read as the first outcome of each analyser setting, and {second!r} as "
            "the second."
        )
    if layout.detectors and "pulses" in layout.roles:
        notes.append(
            "Warning: pulses was read as all the pulses of a state, over all analyser settings "
            "together. If each row counts only those of its analyser setting, this result is too "
            "high: write the state's sum in each of its rows."
        )
    return notes


def _sifted_table(layout: Columns, bases: list[SiftingBasis], setup: Setup) -> Table:
    rows = data_rows(layout, basis_finder(bases))
    with _advising_on_repeats(rows, layout):
        found = records(rows, layout, bases, setup)
    refuse_hidden_intensity(rows, layout)
    check_columns(found, layout, setup)
    counts = record_counts(found)
    if holds_counts(layout, setup, sifted_counts=counts):
        return counted_rows(found, counts, layout, setup)
    return bounded_rows(found, counts, layout, setup)


def _no_header(grids: list[Grid], labels: Labels, sifted_example: str) -> InputError:
    for cell in (cell for grid in grids for row in grid.head[:3] for cell in row):
        if cell.is_unsaved and len(grids) == 1:
            cell.check_saved()
    return InputError(
        "no header found. Name the columns setting, outcome, and count or probability; or "
        f"setting, and one for each of {', '.join(labels.outcomes)}{sifted_example}"
    )
