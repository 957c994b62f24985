"""A log: one file with many tables, told apart by a column such as the second or the block.

It is cut up here, with no knowledge of the protocol. Each piece is then read as any table is, and
`added_up` joins those that belong to one run (docs/guides/service.md).
"""

import functools
import marshal
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from qkdrate.core.errors import InputError, unknown
from qkdrate.tables.column_names import LEVELS, column_role, folded
from qkdrate.tables.data_rows import Columns, is_comment, is_total
from qkdrate.tables.grids import LOG_SCALE, Grid, grids_of, name_of, naming_errors
from qkdrate.tables.header_search import headings
from qkdrate.tables.numbers import Field, is_number, is_scaled_unit, read_counts, split_unit
from qkdrate.tables.table import Series, Sifted, Table

_OF_A_RUN = {
    "pulses": re.compile("(?:block|run)(?:pulses|size)|pulses(?:in|of|per)?(?:block|run)"),
    "leaked": re.compile("(?:bits)?leaked(?:bits)?"),
}
"""The headings of columns that give a parameter of the whole run."""

_MILLIONS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3}){1,4}")

_Row = list[Field]


@dataclass(frozen=True)
class _Form:
    """What all pieces of a log share."""

    name: str
    top: list[_Row]
    """The lines above the header, the header and any units, without the log's own columns."""
    delimiter: str | None
    columns_of_run: dict[str, int]
    """By the parameter that each gives."""
    removed: frozenset[int]
    """The log's own columns, which the reader of tables does not see."""
    sum_over: str | None
    notes: tuple[str, ...]


@dataclass
class Block:
    """The rows of a log that belong to one run. It stands in for a file, as `data`."""

    label: str
    form: _Form
    pieces: dict[str, list[bytes]] = field(default_factory=dict)
    """The rows of each table that is added up. They are packed, to a sixth of their size."""

    def __str__(self) -> str:
        return self.form.name

    def grids(self) -> Iterator[Grid]:
        """Each piece, as a table of its own."""
        for packed in self.pieces.values():
            rows = [_without(_unpacked(row), self.form.removed) for row in packed]
            lines = [*self.form.top, *rows]
            yield Grid(functools.partial(iter, lines), delimiter=self.form.delimiter)

    def parameters(self) -> dict[str, int]:
        """The run's `pulses` and `leaked`, if the log has columns for them."""
        totals = Counter[str]()
        for name, column in self.form.columns_of_run.items():
            for packed in self.pieces.values():
                with naming_errors(self):
                    totals[name] += _one_count(name, list(map(_unpacked, packed)), column)
        return dict(totals)


def read_log(data: Any, blocks: str | None, sum_over: str | None) -> list[Block]:
    """One block for each value of the column `blocks`, in their order, or else a single one."""
    wanted = [name for name in (blocks, sum_over) if name is not None]
    if not all(isinstance(name, str) and folded(name) for name in wanted):
        raise InputError("blocks and sum_over each take the heading of one column")
    with naming_errors(data):
        grid, index = _find_header(grids_of(data, LOG_SCALE), wanted)
        header = headings(grid, index)
        columns = [_column(header, name) for name in wanted]
        if len(set(columns)) < len(columns):
            raise InputError("blocks and sum_over name the same column. Drop one")
        units, grouped = _grouped(grid, index, columns)
        for value in {value for values in grouped for value in values}:
            if re.fullmatch(f"key|test|{LEVELS}", folded(value)):
                raise InputError(
                    f"{value!r} names an intensity or a kind of round, so its column is a part of "
                    "each table. Name the one that tells the tables apart, such as the second"
                )
        of_run = _columns_of_run(header, grouped, columns)
    removed = frozenset({*columns, *of_run.values()})
    top = [*grid.head[:index], *(_without(row, removed) for row in (header, *units))]
    notes = [f"The column {header[i].text!r} was read as the run's {n}." for n, i in of_run.items()]
    notes += [f"Only the sheet {grid.sheet!r} was read."] if grid.sheet else []
    form = _Form(name_of(data), top, grid.delimiter, of_run, removed, sum_over, tuple(notes))
    found: dict[str, Block] = {}
    for values, rows in grouped.items():
        label = values[0] if blocks else ""
        found.setdefault(label, Block(label, form)).pieces[values[-1]] = rows
    return list(found.values())


def summed(data: Any, sum_over: str | None) -> Any:
    """The data as one run: the sum of a log over that column, or with none, just as they are."""
    if sum_over is None:
        return data
    if data is None:
        raise InputError("sum_over adds up the rows of a table, and there is none. Give data")
    return read_log(data, None, sum_over)[0]


def _is_named(cell: Field, name: str) -> bool:
    return folded(name) in (folded(cell.text), folded(split_unit(cell.text[:200])[0]))


def _find_header(grids: Sequence[Grid], names: Sequence[str]) -> tuple[Grid, int]:
    """The widest row that has the first name. Spaces part cells only if nothing else does."""

    def rank(place: tuple[Grid, int]) -> tuple[bool, int, bool]:
        row = place[0].head[place[1]]
        return place[0].delimiter != " ", sum(bool(c.text) for c in row), not is_comment(row)

    rows = [(g, i) for g in grids for i, row in enumerate(g.head) if len(row) > 1]
    named = [(g, i) for g, i in rows if any(_is_named(cell, names[0]) for cell in g.head[i])]
    if len({grid.sheet for grid, _ in named}) > 1:
        raise InputError(f"several sheets have a column {names[0]!r}. Keep one")
    if not rows:
        raise InputError("no header found, since no line has two cells")
    return max(named or rows, key=rank)


def _column(header: _Row, name: str) -> int:
    columns = [i for i, cell in enumerate(header) if _is_named(cell, name)]
    if not columns:
        raise unknown("column", name, [cell.text[:40] for cell in header if cell.text])
    if len(columns) > 1:
        raise InputError(f"the header has the column {name!r} twice. Rename one")
    role = column_role(header[columns[0]].text)
    if role not in (None, "round"):
        raise InputError(
            f"the column {name!r} is a part of each table, as its {role}. Name the one that tells "
            "the tables apart, such as the second or the block"
        )
    return columns[0]


def _grouped(
    grid: Grid, index: int, columns: Sequence[int]
) -> tuple[list[_Row], dict[tuple[str, ...], list[bytes]]]:
    """The rows of units below the header, and the other rows by their values in the columns."""
    header = headings(grid, index)
    titles = [cell.text.casefold() for cell in grid.head[index] if cell.text]
    units: list[_Row] = []
    grouped: dict[tuple[str, ...], list[bytes]] = {}
    for row in islice(grid.filled(), index + 1, None):
        texts = [cell.text.casefold() for cell in row if cell.text]
        if not grouped and len(units) < 200 and (is_comment(row) or not any(map(is_number, row))):
            units.append(row)
        elif not (is_comment(row) or _sums_others(row, columns) or texts == titles):
            is_short = grid.delimiter == " " and len(row) < len(header)
            if is_short or any(cell.text for cell in row[len(header) :]):
                raise InputError(
                    f"{row[0].place} has {len(row)} cells, and the header has {len(header)}. Fill "
                    "every cell, and put quotes around numbers that hold the separator"
                )
            row = row + [row[0]._replace(text="")] * (len(header) - len(row))
            for column in columns:
                row[column].check_saved()
                if not row[column].text:
                    raise InputError(
                        f"{row[0].place} has no {header[column].text[:40]}. Write it in every row, "
                        "and merge no cells"
                    )
            values = tuple(row[column].text for column in columns)
            grouped.setdefault(values, []).append(marshal.dumps(list(map(tuple, row))))
    if not grouped:
        raise InputError("the table has a header but no entries")
    if grid.delimiter == " ":
        units = [row[1:] if row[0].text == "#" else row for row in units if _are_units(row, header)]
    return [row for row in units if _are_units(row, header)], grouped


def _sums_others(row: _Row, columns: Sequence[int]) -> bool:
    """Whether its first cell, or a word of its block or second, marks the row as a total."""
    first = next(cell.text for cell in row if cell.text)
    labels = " ".join(row[column].text for column in columns if column < len(row))
    return any(map(is_total, [first, *re.findall(r"[^\W\d_]+", labels)]))


def _are_units(row: _Row, header: _Row) -> bool:
    """A comment is prose, unless it has a word or two for each column."""
    words = [cell.text.strip("# ") for cell in row if cell.text != "#" or len(row) == len(header)]
    is_brief = all(len(word) <= 16 for word in words)
    return not is_comment(row) or (len(words) == len(header) and is_brief)


def _columns_of_run(
    header: _Row, grouped: dict[tuple[str, ...], list[bytes]], taken: Sequence[int]
) -> dict[str, int]:
    """Where a table is one wide row, a plain column of pulses can only be that of the run."""
    found: dict[str, int] = {}
    is_wide = all(len(rows) == 1 for rows in grouped.values())
    for column, cell in enumerate(header):
        title, unit = split_unit(cell.text[:200])
        names = [name for name, heading in _OF_A_RUN.items() if heading.fullmatch(folded(title))]
        if is_wide and column_role(cell.text) == "pulses" and folded(unit) in ("", "total", "all"):
            names = ["pulses"]
        if not names or column in taken:
            continue
        is_not_bits = names[0] == "leaked" and unit.casefold() not in ("", "bit", "bits")
        if is_scaled_unit(unit) or "%" in unit or is_not_bits:
            raise InputError(
                f"{cell.text[:80]!r} is in units of {unit!r}. Give plain numbers of pulses or bits"
            )
        if found.setdefault(names[0], column) != column:
            raise InputError(f"two columns give the run's {names[0]}. Remove one")
    return found


def _one_count(name: str, rows: Sequence[_Row], column: int) -> int:
    cells = [row[column] for row in rows if not row[column].is_blank]
    # A number of millions shows which mark parts thousands, where 250,000 alone would not.
    millions = [cell for row in rows for cell in row if _MILLIONS.fullmatch(cell.text)]
    counts = set(read_counts([*cells, *millions[:1]])[: len(cells)])
    if len(counts) != 1:
        raise InputError(
            f"the rows from {rows[0][0].place} on have {len(counts)} values for the run's {name}. "
            "Write their total in one row, or the same total in each"
        )
    return counts.pop()


def _unpacked(row: bytes) -> _Row:
    return list(map(Field._make, marshal.loads(row)))


def _without(row: _Row, columns: frozenset[int]) -> _Row:
    return [cell for column, cell in enumerate(row) if column not in columns]


def added_up(block: Block, tables: Iterator[Table]) -> Table:
    """The sum of the tables of a block's pieces. Each row keeps the place of its first term."""
    series: dict[object, Series] = {}
    sifted: dict[object, Sifted] = {}
    notes: dict[str, str] = {}
    for table in tables:
        if block.form.sum_over is None:
            return replace(table, notes=(*block.form.notes, *table.notes))
        if not table.holds_counts:
            raise InputError("only counts can be added up, and these are probabilities or gains")
        for one in table.series:
            key = one.setting, one.intensity, one.is_key
            series[key] = _sum_of_series(series[key], one) if key in series else one
        for row in table.sifted:
            key = row.basis, row.intensity, row.is_key
            sifted[key] = sifted[key].plus(row) if key in sifted else row
        for note in table.notes:  # of those that differ only in a line's number, the first will do
            notes.setdefault(re.sub(r"((line|row) \d+(, )?)+", "", note), note)
    summary = f"The rows of {len(block.pieces)} values of {block.form.sum_over} were added up."
    all_notes = (summary, *block.form.notes, *notes.values())
    return Table(tuple(series.values()), all_notes, sifted=tuple(sifted.values()))


def _sum_of_series(first: Series, second: Series) -> Series:
    assert first.counts is not None and second.counts is not None
    if first.counts.keys() != second.counts.keys():
        raise InputError(
            f"{first.place()} and {second.place()} count different outcomes, so they cannot be "
            "added up. Write 0 if one never occurred"
        )
    counts = {outcome: count + second.counts[outcome] for outcome, count in first.counts.items()}
    pulses = None if first.pulses is None else first.total + second.total
    return replace(first, counts=counts, pulses=pulses)


def advice_on_repeats(rows: Sequence[_Row], layout: Columns) -> str | None:
    """The options that read a table whose rows repeat, if an unused column tells them apart."""
    numbers = {*layout.value_columns, layout.roles.get("pulses")}
    labels = [[row[column].text for column in layout.used_columns - numbers] for row in rows]
    sizes = {}
    for column, cell in enumerate(layout.header):
        values = [row[column].text if column < len(row) else "" for row in rows]
        distinct = {(value, *label) for value, label in zip(values, labels, strict=True)}
        is_unused = column not in layout.used_columns and folded(cell.text)
        is_parameter = any(heading.fullmatch(folded(cell.text)) for heading in _OF_A_RUN.values())
        if is_unused and not is_parameter and all(values) and len(distinct) == len(rows):
            sizes[split_unit(cell.text)[0].strip("# ")[:80]] = len(set(values))
    if not sizes:
        return None
    name = min(sizes, key=sizes.__getitem__)
    typed = name if re.fullmatch(r"\w+", name) else f'"{name}"'
    return (
        f"If this is a log, --sum-over {typed} adds it up to one run, and qkdrate length with "
        f"--blocks {typed} gives a key for each {name}"
    )
