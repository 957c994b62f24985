"""The rows below a header: comments and totals are skipped, and units and alignment checked."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from qkdrate.core.errors import InputError
from qkdrate.tables.column_names import Measure
from qkdrate.tables.grids import Grid
from qkdrate.tables.numbers import (
    Field,
    is_percent,
    is_scaled_unit,
    is_spreadsheet_error,
    split_unit,
)

INTENSITY_ROLES = ("intensity", "alice's intensity", "bob's intensity")
BASIS_ROLES = ("basis", "alice's basis", "bob's basis")
_TOTAL = re.compile(r"(?:(?:grand|sub)[ -]?)?totals?:?|sum:?", re.IGNORECASE)
_BARE_UNIT = re.compile(r"[#(\[ ]*+(in )?([^\s\d]{1,12}|[x×]? ?1[-0-9e^]{1,6})[)\]]?")
_NOT_PHOTONS = re.compile(r"\b([afpnuµμm]?[WJ]|(?i:rel(ative)?|arb\w*|a\.u|normali[sz]ed))\b")


class RepeatedRow(InputError):
    """Two rows speak of the same rounds. `remedy` is for a table that is no log."""

    def __init__(self, message: str, remedy: str = "Merge the two, or delete one") -> None:
        super().__init__(message)
        self.remedy = remedy


@dataclass
class Columns:
    """A table's header, and what each of its columns holds."""

    grid: Grid
    index: int
    """Of the header, among the grid's rows."""
    header: list[Field]
    roles: dict[str, int] = field(default_factory=dict)
    outcomes: dict[str, int] = field(default_factory=dict)
    """The columns of a wide table."""
    detectors: list[int] = field(default_factory=list)
    """The columns of two detectors, whose outcomes depend on each row's analyser setting."""
    measures: dict[Measure, int] = field(default_factory=dict)
    """The columns of a sifted table."""
    notes: list[str] = field(default_factory=list)

    @property
    def is_wide(self) -> bool:
        """Whether a row has a column for each outcome or detector."""
        return bool(self.outcomes or self.detectors)

    @property
    def value_roles(self) -> list[str]:
        return [role for role in ("count", "probability", "lower", "upper") if role in self.roles]

    @property
    def value_columns(self) -> list[int]:
        named = [*self.outcomes.values(), *self.detectors, *self.measures.values()]
        return named or [self.roles[role] for role in self.value_roles]

    @property
    def used_columns(self) -> set[int]:
        return {*self.value_columns, *self.roles.values()}

    @property
    def ignored(self) -> list[str]:
        used = self.used_columns
        return [
            c.text[:80] for i, c in enumerate(self.header) if i not in used and c.text.strip("# ")
        ]

    @property
    def unrecognised(self) -> str:
        """The ignored columns, as a sentence to end a message with."""
        return f". Columns not used: {', '.join(self.ignored[:12])}" if self.ignored else ""

    def is_key(self, row: list[Field]) -> bool | None:
        if "round" not in self.roles:
            return None
        cell = row[self.roles["round"]]
        if (kind := cell.text.casefold()) not in ("key", "test"):
            raise InputError(
                f"{cell.place}: the round is {kind[:40]!r}, but it must be key or test"
            )
        return kind == "key"

    def intensity(self, row: list[Field]) -> tuple[Field, ...]:
        return tuple(row[self.roles[role]] for role in INTENSITY_ROLES if role in self.roles)


def data_rows(layout: Columns, is_label: Callable[[str], object]) -> list[list[Field]]:
    """The rows that hold data, padded to the columns in use, with % after each percentage."""
    body = layout.grid.rows[layout.index + 1 :]
    units = [[cell._replace(text=split_unit(cell.text)[1])] for cell in layout.header]
    while body[:1] and len(units[0]) < 200 and _is_remark(body[0], is_label):
        for column_units, cell in zip(units, _units(body.pop(0), layout), strict=True):
            column_units.append(cell)
    percentages = _percentages(layout, units)
    heading, used = _texts(layout.header), layout.used_columns
    rows = []
    for row in body:
        texts = _texts(row)
        if not is_label(texts[0]) and (is_comment(row) or is_total(texts[0]) or texts == heading):
            continue
        _check_alignment(row, layout, used)
        row = row + [Field("", row[0].line, unit=row[0].unit)] * (max(used) + 2 - len(row))
        for column in used:
            row[column].check_saved()
            if column in percentages and not row[column].is_blank:
                row[column] = row[column]._replace(text=row[column].text.rstrip("%") + "%")
        rows.append(row)
    if not rows:
        raise InputError("the table has a header but no entries")
    if layout.grid.delimiter in (",", " "):
        _refuse_split_numbers(rows, layout)
    return rows


def is_total(label: str) -> bool:
    """Whether a row with this label only sums up other rows."""
    return _TOTAL.fullmatch(label) is not None


def is_comment(row: list[Field]) -> bool:
    first = next(cell.text for cell in row if cell.text)
    return first.startswith("#") and not is_spreadsheet_error(first.upper())


def _texts(row: list[Field]) -> list[str]:
    return [cell.text.casefold() for cell in row if cell.text]


def _is_remark(row: list[Field], is_label: Callable[[str], object]) -> bool:
    """A comment or a row of units."""
    if is_comment(row) and not is_label(_texts(row)[0]):
        return True
    filled = [cell for cell in row if not cell.is_blank]  # "-" may be a label too
    return not any(
        is_label(c.text) or c.is_unsaved or re.match(r"[-+.]*\d", c.text) for c in filled
    )


def _units(row: list[Field], layout: Columns) -> list[Field]:
    """One for each column. A comment is prose, unless it holds bare units below the headings."""
    width = len(layout.header)
    if is_comment(row):
        is_spaced = layout.grid.delimiter == " "
        row = row[1:] if is_spaced and row[0].text == "#" else row
        are_bare = all(_BARE_UNIT.fullmatch(text) for text in _texts(row) if text != "#")
        if not are_bare or _texts(row[width:]) or (is_spaced and len(row) < width):
            row = []
    return (row + [Field("", 0)] * width)[:width]


def _percentages(layout: Columns, units: list[list[Field]]) -> set[int]:
    """The columns that hold percentages. Any other unit that scales the numbers is refused."""
    plain = [layout.roles[r] for r in (*INTENSITY_ROLES, "pulses", "count") if r in layout.roles]
    plain += [i for m, i in layout.measures.items() if m.quantity not in ("gain", "error rate")]
    means = [layout.roles[role] for role in INTENSITY_ROLES if role in layout.roles]
    found = set()
    for column in layout.value_columns + plain:
        for unit in units[column]:
            is_scaled = is_scaled_unit(unit.text) or (is_percent(unit.text) and column in plain)
            if is_scaled or (column in means and _NOT_PHOTONS.search(unit.text)):
                raise InputError(
                    f"{unit.place}: {layout.header[column].text[:80]!r} is in units of "
                    f"{unit.text[:80]!r}. Give plain counts, probabilities and photon numbers"
                )
            if is_percent(unit.text):
                found.add(column)
    return found


def _check_alignment(row: list[Field], layout: Columns, used: set[int]) -> None:
    """Where cells may be empty, one too few or too many moves numbers to other columns."""
    if not (layout.is_wide or layout.measures):
        return
    if layout.grid.delimiter == " " and len(row) <= max(used):
        raise InputError(
            f"{row[0].place} has fewer cells than the header, and spaces do not tell which are "
            "empty. Write - in each empty cell, or put commas between the cells"
        )
    if layout.grid.delimiter == "," and len(row) > len(layout.header):
        may_have_gaps = "pulses" in layout.roles or "round" in layout.roles
        if may_have_gaps and re.search(r"(^|,)\d{1,3},\d{3}(,|$)", ",".join(c.text for c in row)):
            raise _split_number(row)


def _refuse_split_numbers(rows: list[list[Field]], layout: Columns) -> None:
    """A number that holds the delimiter spills past the header, or into a spare column."""
    width, last = len(layout.header), max(layout.value_columns)
    is_spare = last + 1 not in layout.roles.values()
    may_be_cut = is_spare and all(re.fullmatch(r"\d{0,3}", row[last].text) for row in rows)
    for row in rows:
        if any(cell.text for cell in row[width:]) or (
            may_be_cut and re.fullmatch(r"\d{3,}(e-\d+)?", row[last + 1].text)
        ):
            raise _split_number(row)


def _split_number(row: list[Field]) -> InputError:
    return InputError(
        f"{row[0].place} has more cells than it should, as if a number were cut at its "
        "separators. Put quotes around such numbers, or name or remove the extra column"
    )
