"""Sifted tables, which give detections and errors, or gain and QBER, for each basis.

The fields are gathered into one `Record` for each basis, intensity and kind of round. Their
numbers are then read and checked, and each record becomes a `Sifted` row.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from qkdrate.core.errors import InputError, unknown
from qkdrate.protocol.setup import Setup
from qkdrate.tables.bases import SiftingBasis
from qkdrate.tables.column_names import folded
from qkdrate.tables.data_rows import BASIS_ROLES, Columns, RepeatedRow, is_total
from qkdrate.tables.intensities import check_size, check_state_intensities, read_intensities
from qkdrate.tables.labels import polarisation_basis
from qkdrate.tables.numbers import (
    Field,
    Rounding,
    count_notes,
    is_spreadsheet_error,
    read_counts,
    read_probabilities,
    rounding_notes,
    roundings,
    widened,
)
from qkdrate.tables.table import Ends, Sifted, Table

COUNTED = ("detections", "errors", "correct", "pulses")
_PULSES = "The pulses of a row are those of its intensity in which both chose its basis."
_DOWN, _UP = Context(30, ROUND_FLOOR), Context(30, ROUND_CEILING)


class Ambiguous(InputError):
    """The columns do not say enough. The message goes on to show a table that would work."""


@dataclass(frozen=True)
class Record:
    """The fields of one basis, at one intensity, in one kind of round."""

    basis: SiftingBasis
    intensity: str | None
    is_key: bool | None
    cells: dict[str, Field]
    """By their quantity."""

    @property
    def first(self) -> Field:
        return next(iter(self.cells.values()))


_Finder = Callable[[str], tuple[SiftingBasis, SiftingBasis] | None]


def basis_finder(bases: Sequence[SiftingBasis]) -> _Finder:
    """A function that gives Alice's and Bob's basis, for a text such as "Z", "ZZ" or "Z/X"."""
    exact = {basis.name: basis for basis in bases}
    spelt = [(spelling, basis) for basis in bases for spelling in basis.spellings]
    known = {text: basis for text, basis in spelt if sum(text == other for other, _ in spelt) == 1}

    @functools.cache
    def find(text: str) -> tuple[SiftingBasis, SiftingBasis] | None:
        name = folded(text).replace("basis", "")
        if basis := exact.get(text) or known.get(folded(text)) or known.get(name):
            return basis, basis
        if basis := exact.get(polarisation_basis(text) or ""):
            return basis, basis
        halves = ((a, name.removeprefix(a)) for a in known if name.startswith(a))
        return next(((known[a], known[b]) for a, b in halves if b in known), None)

    return find


def records(
    rows: list[list[Field]], layout: Columns, bases: Sequence[SiftingBasis], setup: Setup
) -> list[Record]:
    groups, find = _column_groups(layout, setup), basis_finder(bases)
    drafts: list[Record] = []
    intensities, unmatched = [], []
    basis_columns = [layout.roles[role] for role in BASIS_ROLES if role in layout.roles]
    for row, ((name, level), columns) in itertools.product(rows, groups.items()):
        cells = {quantity: row[column] for quantity, column in columns.items()}
        typed = [name] if name else [row[column].text for column in basis_columns]
        if all(cell.is_blank for cell in cells.values()) or is_total(typed[0]):
            continue
        basis, *others = (named for text in typed for named in _bases(text, row[0], find, bases))
        if any(other is not basis for other in others):
            unmatched.append(row[0].place)
            continue
        if not basis.wrong and not basis.fault:
            cells = _without_errors(cells, basis)
        drafts.append(Record(basis, None, layout.is_key(row), cells))
        typed_means = (row[0]._replace(text=level),) if level else layout.intensity(row)
        if basis.intensities:
            check_state_intensities(typed_means, basis.intensities, basis.name)
        else:
            intensities.append(typed_means)
    typed_bases = dict.fromkeys(row[column].text for row in rows for column in basis_columns)
    spellings = {spelling for basis in bases for spelling in basis.spellings}
    for text in typed_bases:
        if folded(text) not in spellings and (standard := polarisation_basis(text)):
            layout.notes.append(f"The basis {text} was read as {standard}.")
    if not drafts:
        raise Ambiguous("the table has no entries for bases that match")
    if unmatched:
        layout.notes.append(
            f"Rows of bases that differ were left out, the first in {unmatched[0]}."
        )
    if not intensities:
        raise Ambiguous("the table has no rows of decoys")
    means = iter(read_intensities(intensities, setup, layout.notes, layout.unrecognised))
    found: dict[tuple[str, str | None, bool | None], Record] = {}
    for draft in drafts:
        mean = None if draft.basis.intensities else next(means)
        record, basis = replace(draft, intensity=mean), draft.basis
        if basis.fault:
            raise InputError(
                f"{record.first.place}: the errors of the basis {basis.name} cannot be told, since "
                f"{basis.fault}. Give a table of settings and outcomes"
            )
        if (other := found.setdefault((basis.name, mean, record.is_key), record)) is not record:
            raise RepeatedRow(
                f"{record.first.place} repeats the basis {basis.name}"
                f"{' and the intensity' if mean else ''} of {other.first.place}",
                f"Merge the two, or delete one{layout.unrecognised}",
            )
    check_size(len(found), len({key[0] for key in found}), setup.users is not None)
    return list(found.values())


def _without_errors(cells: dict[str, Field], basis: SiftingBasis) -> dict[str, Field]:
    """The cells of a basis that has no errors. A 0 there says no more than an empty cell."""
    emptied = dict(cells)
    for quantity in cells.keys() & {"errors", "error rate", "correct"}:
        cell = cells[quantity]
        is_zero = quantity != "correct" and re.fullmatch(r"0+([.,]0*)? ?%?", cell.text)
        if not (cell.is_blank or is_zero):
            raise InputError(
                f"{cell.place}: a detection of {basis.name} rounds is neither right nor wrong. "
                f"Count those of all announcements as detections, and leave the {quantity} empty"
            )
        emptied[quantity] = cell._replace(text="")
    return emptied


def _bases(
    text: str, cell: Field, find: _Finder, bases: Sequence[SiftingBasis]
) -> tuple[SiftingBasis, SiftingBasis]:
    if not text:
        raise InputError(f"{cell.place} has no basis. Write it in every row, and merge no cells")
    if (pair := find(text)) is None:
        names = [name for basis in bases for name in (basis.name, *basis.aliases)]
        raise InputError(f"{cell.place}: {unknown('basis', text[:80], names)}")
    return pair


def _column_groups(
    layout: Columns, setup: Setup
) -> dict[tuple[str | None, str | None], dict[str, int]]:
    """The columns of each basis and intensity that the headings name."""
    place = layout.header[0].place
    if "setting" in layout.roles:
        raise Ambiguous(
            f"{place}: detections and errors are read for each basis, not for each setting. Add "
            "them up and remove that column, or give a column for each outcome"
        )
    names_basis = any(measure.basis for measure in layout.measures)
    names_level = any(measure.level for measure in layout.measures)
    basis_roles = [role for role in BASIS_ROLES if role in layout.roles]
    if (names_basis and basis_roles) or (names_level and layout.intensity(layout.header)):
        what = "basis" if names_basis and basis_roles else "intensity"
        raise Ambiguous(f"{place}: both a column and the headings name the {what}")
    if not names_basis and basis_roles not in (["basis"], [*BASIS_ROLES[1:]]):
        raise Ambiguous(f"{place}: no column says in which basis both users were")
    groups: dict[tuple[str | None, str | None], dict[str, int]] = {}
    pooled = []
    for measure, column in layout.measures.items():
        if bool(measure.basis) == names_basis and bool(measure.level) == names_level:
            groups.setdefault((measure.basis, measure.level), {})[measure.quantity] = column
        else:
            pooled.append(measure)
    if not groups:
        raise Ambiguous(f"{place}: some headings name a basis, and others an intensity")
    needs_pulses = not any({"pulses", "gain"} & set(columns) for columns in groups.values())
    for measure in pooled:
        heading = layout.header[layout.measures.pop(measure)].text  # so it is listed as ignored
        if measure.quantity == "pulses" and needs_pulses and not has_run_pulses(setup):
            raise Ambiguous(
                f"{place}: {heading!r} does not say how many pulses each basis and intensity had. "
                "Give those, or remove the column and give --pulses for the whole run"
            )
    return groups


def has_run_pulses(setup: Setup) -> bool:
    return setup.values.option("pulses") is not None


def has(found: Sequence[Record], *quantities: str) -> bool:
    return all(quantity in record.cells for record in found for quantity in quantities)


def probabilities(found: list[Record], quantity: str) -> list[Decimal | None]:
    def is_given(cell: Field) -> bool:
        """The error rate of no detections is a division by zero."""
        return not cell.is_blank and not (
            quantity != "gain" and is_spreadsheet_error(cell.text.rstrip("%"))
        )

    cells = {i: r.cells[quantity] for i, r in enumerate(found) if quantity in r.cells}
    cells = {i: cell for i, cell in cells.items() if is_given(cell)}
    numbers = dict(zip(cells, read_probabilities([*cells.values()], quantity), strict=True))
    return [numbers.get(i) for i in range(len(found))]


def record_counts(found: list[Record]) -> list[dict[str, int]]:
    """The counts of each record, by the names of the fields of `Sifted`.

    A QBER gives the range of error counts that round to it. Empty errors were not counted.
    """
    may_be_empty = (
        set(COUNTED) if has(found, "gain", "error rate") else set(COUNTED) - {"detections"}
    )
    cells = [
        (i, quantity, cell)
        for i, record in enumerate(found)
        for quantity, cell in record.cells.items()
        if quantity in COUNTED and not (cell.is_blank and quantity in may_be_empty)
    ]
    counts: list[dict[str, int]] = [{} for _ in found]
    for (i, quantity, _), count in zip(cells, read_counts([c for _, _, c in cells]), strict=True):
        counts[i][quantity] = count
    rates = probabilities(found, "error rate")
    shared, individual = roundings([rate for rate in rates if rate is not None])
    if _keeps_trailing_zeros(found):
        shared = individual
    for record, counted, rate in zip(found, counts, rates, strict=True):
        _complete(record, counted)
        if "detections" not in counted:
            if "gain" not in record.cells:
                raise InputError(
                    f"{record.first.place}: a count is empty, so the detections are unknown"
                )
            continue
        detections = counted["detections"]
        if not record.basis.wrong:
            continue
        if not detections:
            counted.setdefault("errors", 0)
        elif rate is not None and "errors" in counted:
            _check_rate(record, counted, rate, individual)
        elif rate is not None:
            fitting = _errors(detections, rate, shared) or _errors(detections, rate, individual)
            if not fitting:  # as when digits were cut off: take the counts on both sides
                fitting = range(int(rate * detections), math.ceil(rate * detections) + 1)
            counted["errors"] = min(fitting[-1], detections)
            if fitting[0] < counted["errors"]:
                counted["fewest_errors"] = fitting[0]
    return counts


def _keeps_trailing_zeros(found: list[Record]) -> bool:
    """Whether an error rate is written like 46.40. A shorter one then has only its own digits."""
    cells = (record.cells["error rate"] for record in found if "error rate" in record.cells)
    return any(re.search(r"[.,]\d+0 ?%?$", cell.text) for cell in cells)


def _errors(detections: int, rate: Decimal, rounding: Rounding) -> range:
    """The numbers of errors that give this rate, within its rounding."""
    lower, upper = widened(rate, rate, rounding)
    return range(math.ceil(lower * detections), min(int(upper * detections), detections) + 1)


def _check_rate(record: Record, counted: dict[str, int], rate: Decimal, rounding: Rounding) -> None:
    """A gross misfit shows that a heading means something else, as N and M do in some papers."""
    errors, detections = counted["errors"], counted["detections"]
    if abs(errors - rate * detections) > (2 * rounding(rate) + rate / 100) * detections + 1:
        raise InputError(
            f"{record.first.place}: {errors} errors in {detections} detections are not the error "
            f"rate {record.cells['error rate'].text}. Correct or remove one"
        )


def _complete(record: Record, counted: dict[str, int]) -> None:
    place = record.first.place
    if (correct := counted.pop("correct", None)) is not None:
        if (
            "errors" in counted
            and counted.setdefault("detections", correct + counted["errors"])
            != correct + counted["errors"]
        ):
            raise InputError(f"{place}: the right and wrong counts do not sum to the detections")
        if "detections" in counted:
            if correct > counted["detections"]:
                raise InputError(f"{place}: there are more right counts than detections")
            counted["errors"] = counted["detections"] - correct
    for less, more in (("errors", "detections"), ("detections", "pulses")):
        if less in counted and more in counted and counted[less] > counted[more]:
            raise InputError(
                f"{place}: there are more {less}, {counted[less]}, than {more}, {counted[more]}"
            )


def check_columns(found: list[Record], layout: Columns, setup: Setup) -> None:
    forms = [("detections", "errors"), ("correct", "errors"), ("detections", "correct")]
    forms += [("detections", "error rate"), ("gain", "error rate")]
    if not any(has(found, *form) for form in forms):
        raise Ambiguous(
            f"{layout.header[0].place}: each basis needs its detections and errors, or its gain "
            f"and error rate. {_reading(layout).rstrip('.')}"
        )
    if setup.receiver.flags:
        raise InputError(
            "this receiver needs the count of multiple clicks, which detections and errors do not "
            "tell. Give a table of settings and outcomes"
        )


def counted_rows(
    found: list[Record], counts: list[dict[str, int]], layout: Columns, setup: Setup
) -> Table:
    if any("pulses" in counted for counted in counts):
        _refuse_passive("the pulses of a basis are", setup)
        for record, counted in zip(found, counts, strict=True):
            if "pulses" not in counted:
                raise InputError(f"{record.first.place} has no pulses. Give them in every row")
    cells = [cell for record in found for q, cell in record.cells.items() if q in COUNTED]
    notes = [*layout.notes, *_heading_notes(layout), *count_notes(cells)]
    if "pulses" in counts[0]:
        notes.append(_PULSES)
    if has(found, "gain"):
        notes.append("The table has both counts and gains; the counts were used.")
    if any("fewest_errors" in counted for counted in counts):
        notes.append(
            "Each error rate was taken to be that of all its row's detections. Where its digits "
            "fit several numbers of errors, the result holds for the worst of them."
        )
        notes.append(_rounding_of_rates(found))
    elif not has(found, "errors") and not has(found, "correct"):
        notes.append("The digits of each error rate fit one number of errors, which was used.")
    if uncounted := [
        r.first.place
        for r, c in zip(found, counts, strict=True)
        if r.basis.wrong and "errors" not in c
    ]:
        notes.append(
            f"No errors are given in {', '.join(dict.fromkeys(uncounted))}. They are unknown, not "
            "zero: right and wrong detections were pooled."
        )
    rows = (_row(record, **counted) for record, counted in zip(found, counts, strict=True))
    return Table(notes=tuple(notes), sifted=tuple(rows))


def _rounding_of_rates(found: list[Record]) -> str:
    rounded = "The error rates were taken to be rounded to the nearest, and not cut off"
    if not _keeps_trailing_zeros(found):
        rounded += ", and any with fewer digits than the others to have lost only zeros"
    return f"{rounded}. If that is not so, the key may be too long: give the numbers of errors."


def bounded_rows(
    found: list[Record], counts: list[dict[str, int]], layout: Columns, setup: Setup
) -> Table:
    notes = [*layout.notes, *_heading_notes(layout)]
    gains = probabilities(found, "gain")
    rates = probabilities(found, "error rate")
    for record, counted, gain, rate in zip(found, counts, gains, rates, strict=True):
        if gain is None:
            _check_ratio(record, counted)
        if rate is None and record.basis.wrong and gain != 0 and counted.get("detections") != 0:
            notes.append(f"The error rate in {record.first.place} is empty: unknown, not zero.")
    _refuse_passive("a gain is", setup)
    if any(gain is not None for gain in gains):
        notes.append("A gain is the probability of a detection, given that both chose the basis.")
    if None in gains:
        notes.append(_PULSES)
        notes.append(
            "Where a gain is empty, detections over pulses were taken for it, with no allowance "
            "for statistical fluctuation."
        )
    elif any("detections" in counted for counted in counts):
        notes.append("The counts lack pulses or errors, so the gains were used.")
    typed = [[number for number in column if number is not None] for column in (gains, rates)]

    def table(reading: int, looser: Table | None = None) -> Table:
        of_gain, of_rate = (roundings(numbers)[reading] for numbers in typed)
        rows = []
        for record, counted, gain, rate in zip(found, counts, gains, rates, strict=True):
            clicks = _ratio(counted) if gain is None else widened(gain, gain, of_gain)
            wrong = (Decimal(0), Decimal(1)) if rate is None else widened(rate, rate, of_rate)
            rows.append(_row(record, gain=_ends(*clicks), error_rate=_ends(*wrong)))
        widenings = rounding_notes("Gains", typed[0], of_gain)
        widenings += rounding_notes("Error rates", typed[1], of_rate)
        return Table((), (*notes, *widenings), looser, tuple(rows))

    looser = table(1)
    return table(0, None if looser.sifted == table(0).sifted else looser)


def _check_ratio(record: Record, counted: dict[str, int]) -> None:
    """A record that has no gain needs its detections and its pulses."""
    if "detections" not in counted or "pulses" not in counted:
        raise InputError(f"{record.first.place}: the gain is empty")
    if counted["pulses"] == 0:
        raise InputError(f"{record.first.place} has no pulses, and so no gain. Delete it")


def _ratio(counted: dict[str, int]) -> tuple[Decimal, Decimal]:
    return _DOWN.divide(counted["detections"], counted["pulses"]), _UP.divide(
        counted["detections"], counted["pulses"]
    )


def _ends(lower: Decimal, upper: Decimal) -> Ends:
    return str(min(lower, Decimal(1))), str(min(upper, Decimal(1)))


def _row(record: Record, **content: Any) -> Sifted:
    basis, first = record.basis, record.first
    place = (basis.name, record.intensity, record.is_key, first.line)
    return Sifted(*place, basis.right, basis.wrong, unit=first.unit, **content)


def _refuse_passive(what: str, setup: Setup) -> None:
    if len(setup.receiver.bases) == 1:
        raise Ambiguous(
            f"Bob's receiver is passive and chooses no basis, so {what} ambiguous. Give only "
            "detections and errors, and the pulses of the whole run"
        )


def _heading_notes(layout: Columns) -> list[str]:
    names = {(layout.header[i].text.lower(), m.quantity) for m, i in layout.measures.items()}
    is_plain = all(name in (quantity, "qber") for name, quantity in names)
    return [] if is_plain else [_reading(layout)]


def _reading(layout: Columns) -> str:
    headings: dict[str, list[str]] = {}
    for measure, column in layout.measures.items():
        headings.setdefault(measure.quantity, []).append(repr(layout.header[column].text[:40]))
    read = "; ".join(
        f"{', '.join(names[:6])} as {quantity}" for quantity, names in headings.items()
    )
    return f"Columns that were read: {read}."
