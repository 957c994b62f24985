"""A file as rows of cells: delimited text in any common dialect, a workbook or a DataFrame."""

import csv
import functools
import itertools
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from qkdrate.core.errors import InputError
from qkdrate.files.text import MAX_BYTES, decode, read_bytes
from qkdrate.tables.numbers import Field, value_cell

MAX_ROWS = 100_000
MAX_COLUMNS = 5000
LOG_SCALE = 10
"""A log may be so many times as long as a table."""
MAX_CELLS = 2_000_000
MAX_LINE_LENGTH = 130_000
_HEAD_ROWS = 200
_HEAD_CELLS = 10_000
_DELIMITERS = ("\t", ";", ",", "|", " ")


def _too_large(scale: int = 1) -> InputError:
    return InputError(
        f"the table is past the limit of {scale * MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or "
        f"{scale * MAX_CELLS:,} cells"
    )


@dataclass(frozen=True)
class Piped:
    """What came from standard input. It can be read only once, so it is kept."""

    content: bytes

    def __str__(self) -> str:
        return "standard input"


@dataclass(frozen=True)
class Grid:
    """Empty rows are left out. Every cell knows its line. Nothing is read before it is needed."""

    read: Callable[[], Iterator[list[Field]]]
    sheet: str | None = None
    delimiter: str | None = None
    lines: Sequence[str] = ()
    """Those of a text file, not yet split."""

    @functools.cached_property
    def head(self) -> list[list[Field]]:
        """The first rows, which tell whether this is the grid that the caller wants."""
        kept, total = [], 0
        for row in itertools.islice(self.filled(), _HEAD_ROWS):
            kept.append(row)
            if (total := total + len(row)) > _HEAD_CELLS:
                break
        return kept

    @functools.cached_property
    def rows(self) -> list[list[Field]]:
        kept, total = [], 0
        for row in self.filled():
            kept.append(row)
            total += len(row)
            if len(kept) > MAX_ROWS + 1 or len(row) > MAX_COLUMNS + 1 or total > MAX_CELLS:
                raise _too_large()
        return kept

    def filled(self) -> Iterator[list[Field]]:
        return (row for row in self.read() if any(cell.text for cell in row))


def standard_input() -> Piped:
    if sys.stdin is None:
        raise InputError("standard input is closed")
    content = sys.stdin.buffer.read(LOG_SCALE * MAX_BYTES + 1)
    if len(content) > LOG_SCALE * MAX_BYTES:
        raise InputError(f"standard input is past the limit of {LOG_SCALE * MAX_BYTES // 10**6} MB")
    if not content.strip():
        raise InputError("standard input is empty. Pipe a table into --data -, or name its file")
    return Piped(content)


def name_of(data: Any) -> str:
    """What messages call a path, a DataFrame, or whatever stands in for one."""
    return "the data" if hasattr(data, "itertuples") else str(data)


def file_name_of(data: Any) -> str:
    """What reports call it: with no folder, since they are passed on."""
    return PurePath(name_of(data)).name


@contextmanager
def naming_errors(data: Any) -> Iterator[None]:
    """Start each message of bad input with the name of the data."""
    try:
        yield
    except InputError as error:
        name = name_of(data)
        if not str(error).startswith((f"{name} ", f"{name}:", "cannot read", "data must")):
            error.args = (f"{name}: {error}",)
        raise


def grids_of(data: Any, scale: int = 1) -> list[Grid]:
    """Those of a path or a DataFrame. `scale` multiplies the limits on its length."""
    if isinstance(data, str | os.PathLike | Piped):
        return read_grids(data, scale)
    if not hasattr(data, "itertuples"):
        raise InputError(f"data must be a path or a pandas DataFrame, not a {type(data).__name__}")
    return [_frame_grid(data, scale)]


def read_grids(path: str | os.PathLike[str] | Piped, scale: int = 1) -> list[Grid]:
    """Each sheet of a workbook, or the text split by each delimiter that it holds.

    The caller knows what its table looks like, and takes the grid that fits.
    """
    content = path.content if isinstance(path, Piped) else read_bytes(path, scale * MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        from qkdrate.tables.workbooks import Workbook

        book = Workbook(content, str(path))
        return [Grid(functools.partial(book.rows, sheet), sheet) for sheet in book.sheets]
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel workbook. Save it as .xlsx or .csv")
    text = decode(content, str(path))
    lines = _lines(text, str(path), scale)
    return [
        Grid(functools.partial(_split, lines, delimiter, scale), delimiter=delimiter, lines=lines)
        for delimiter in _DELIMITERS
        if delimiter in text or delimiter == " "
    ]


def _frame_grid(data: Any, scale: int) -> Grid:
    """A DataFrame's rows are numbered from 0, as `iloc` numbers them."""
    is_long = len(data) > scale * MAX_ROWS or data.size > scale * MAX_CELLS
    if is_long or len(data.columns) > MAX_COLUMNS:
        raise _too_large(scale)
    frame = data.reset_index(allow_duplicates=True)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f" and dtype.itemsize < 8:
            # As a double, the single-precision 0.0337 would seem to be known to 16 digits.
            narrow = frame.iloc[:, position].to_numpy(dtype.type, na_value=float("nan"))
            typed = [float(x) if float(x).is_integer() else float(str(x)) for x in narrow]
            frame.isetitem(position, typed)
    frame = frame.astype(object)
    frame = frame.where(frame.notna(), None).drop(columns="index", errors="ignore")

    def read() -> Iterator[list[Field]]:
        rows = itertools.chain([frame.columns], frame.itertuples(index=False, name=None))
        return ([value_cell(value, line) for value in row] for line, row in enumerate(rows, -1))

    return Grid(read)


def _lines(text: str, name: str, scale: int) -> list[str]:
    # A spreadsheet exports its formatted but empty rows too.
    end = text.find("\n", len(text.rstrip("\n" + "".join(_DELIMITERS))))
    text = text if end < 0 else text[:end]
    if text.count("\n") > scale * MAX_ROWS:
        raise InputError(f"{name} has more than the limit of {scale * MAX_ROWS:,} lines")
    lines = text.split("\n")
    for number, line in enumerate(lines, start=1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"{name}: line {number} has more than the limit of {MAX_LINE_LENGTH:,} characters"
            )
    if text.count('"') % 2:
        return [line.replace('"', "") if line.count('"') % 2 else line for line in lines]
    return lines


def _split(lines: list[str], delimiter: str, scale: int) -> Iterator[list[Field]]:
    cleaned = (_cleaned(line, delimiter) for line in lines)
    reader = csv.reader(cleaned, delimiter=delimiter, skipinitialspace=True)
    start, total = 1, 0
    try:
        for row in reader:
            if (total := total + len(row)) > scale * MAX_CELLS or len(row) > MAX_LINE_LENGTH:
                raise _too_large(scale)
            if any(row):
                yield [Field(_unquoted(text), start) for text in row]
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {start} opens a quote that is not closed") from None


def _cleaned(line: str, delimiter: str) -> str:
    if delimiter == " ":
        return " ".join(line.split())
    if line.endswith(delimiter * 100):  # formatted but empty columns
        line = line.rstrip(delimiter) + delimiter
    # A quote that a comment never closes must not swallow the table.
    return line.replace('"', "") if line.lstrip().startswith("#") else line


def _unquoted(text: str) -> str:
    text = " ".join(text.split())
    quoted = text.endswith(('"', "'", "”")) and re.fullmatch(r"""=?"(.*)"|'(.*)'|“(.*)”""", text)
    return next(filter(None, quoted.groups()), "").strip() if quoted else text
