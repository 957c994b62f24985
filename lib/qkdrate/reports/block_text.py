"""The lengths of a log's blocks as text: JSON, CSV, and a table for the terminal."""

from typing import TYPE_CHECKING, Any

from qkdrate.compiler.short_summary import note_row, premise_rows
from qkdrate.core.wording import one_line
from qkdrate.display import parameters_in_words, speed_in_words, wrapped
from qkdrate.reports import curve_text

if TYPE_CHECKING:
    import pandas

_FORMATS = {"key_bits": "d", "pulses": "d", "kept": "d", "qber": ".3%", "loss_db": ".2f"}


def json_form(frame: "pandas.DataFrame") -> dict[str, Any]:
    """Each block has its `key_bits` or else its `failure`."""
    blocks = []
    for row in curve_text.rows_of(frame):
        del row["key_bits" if row["failure"] else "failure"]
        blocks.append({name: value for name, value in row.items() if value is not None})
    return {str(name): value for name, value in frame.attrs.items()} | {"blocks": blocks}


def csv_form(frame: "pandas.DataFrame") -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe."""
    rows = curve_text.rows_of(frame)
    for row in rows:
        for name, value in row.items():
            if isinstance(value, str) and value.startswith(("=", "+", "-", "@")):
                row[name] = f"'{value}"
    return curve_text.csv_form(rows, list(frame.columns))


def text_form(frame: "pandas.DataFrame", output: str | None, verbose: bool) -> str:
    """The totals come last, to stay in sight. Rows that were written to `output` are left out."""
    about, rows = frame.attrs, curve_text.rows_of(frame)
    cells = [["block", *_FORMATS]]
    for row in rows:
        shown = {n: "-" if row[n] is None else format(row[n], f) for n, f in _FORMATS.items()}
        shown |= {"key_bits": "refused"} if row["failure"] else {}
        cells.append([one_line(str(row["block"]))[:40], *shown.values()])
    table = f"Wrote {output}" if output else curve_text.aligned(cells)
    standing = "an estimate until leaked is given" if about["estimate"] else "proven"
    with_key, failed = (sum(bool(row[name]) for row in rows) for name in ("key_bits", "failure"))
    totals = {
        "Key": f"{about['key_bits']:,} bits in all ({standing if with_key else 'no key'})",
        "Blocks": f"{len(rows):,}: {with_key} with key, {failed} refused",
        "Security": f"secrecy {about['secrecy']!r}, correctness {about['correctness']!r} in all",
    }
    if "bits_per_second" in about:
        totals["Speed"] = speed_in_words(about["bits_per_second"])
    premises = _in_full(frame) if verbose else _by_name(frame)
    return "\n".join([premises, table, wrapped(list(totals.items()))])


def _in_full(frame: "pandas.DataFrame") -> str:
    about = frame.attrs
    remarks = [*about["assumptions"], *about["notes"]]
    if about["parameters"]:
        remarks.append(f"Parameters: {parameters_in_words(about['parameters'])}")
    return "\n".join(f"# {one_line(remark)}" for remark in remarks)


def _by_name(frame: "pandas.DataFrame") -> str:
    notes = [note for note in vars(frame)["_notes"] if note.is_warning or not note.is_detail]
    return wrapped([*premise_rows(vars(frame)["_premises"]), *map(note_row, notes)])
