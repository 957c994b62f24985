"""Digests of what each stored result was made from, so that a stale one is noticed on any clone.

A fingerprint covers the result's settings and the code that can change it. Comments, docstrings
and formatting are left out, and it is the same on every version of Python.
"""

import ast
import functools
import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from qkdrate.core.errors import InputError
from qkdrate.files.atomic import write_text
from qkdrate.reproduce.workflow import paths
from qkdrate.reproduce.workflow.config import Curve, FigureSpec, Scan
from qkdrate.search.task import Task
from qkdrate.tables.table import table_to_json

RECORD_VERSION = 1

_PACKAGE = Path(__file__).parents[2]
_DRAWING = ("reports/plots.py", "reproduce/workflow/pictures.py")
_CHANGES_NO_NUMBER = (
    "__init__.py",
    "__main__.py",
    "api/budget.py",
    "api/limit.py",
    "api/workers.py",
    "cli/",
    "display.py",
    "files/atomic.py",
    "matrices/",
    "progress.py",
    "reports/",
    "reproduce/paper/",
    "reproduce/workflow/fingerprints.py",
    "reproduce/workflow/pictures.py",
    "reproduce/workflow/runner.py",
)
"""How the paths of such modules start. Every other module counts, so a new one cannot be missed."""
_WRITES_NUMBERS = "reports/curve_text.py"
"""The exception in reports/: it rounds the rates of the stored tables."""


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def _file_digest(path: Path) -> str | None:
    """A digest of a file's content, whatever line ends git gave it. None if there is no file."""
    if not path.is_file():
        return None
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for line in file:
            digest.update(line.replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:24]


def source_digest(source: str | bytes) -> str:
    """A digest of what Python source does, whatever its comments, docstrings and formatting."""
    words: list[object] = []
    _spell(ast.parse(source), words)
    return _digest(words)


def _spell(node: Any, words: list[object]) -> None:
    """Append a syntax tree to a flat list. `ast.dump` differs between versions of Python."""
    kind = type(node)
    if kind is ast.Name:
        words += ("Name", node.id)
    elif kind is ast.Constant:
        words += ("Constant", ascii(node.value))
    elif kind is list:
        words.append("[")
        for item in node:
            if not _does_nothing(item):
                _spell(item, words)
        words.append("]")
    elif kind is ast.JoinedStr:
        # Some versions put empty strings between the parts of an f-string.
        words.append("f-string")
        _spell([p for p in node.values if not (type(p) is ast.Constant and p.value == "")], words)
    elif isinstance(node, ast.AST):
        words.append(kind.__name__)
        for name in node._fields:
            # A field that a later version adds is empty in code that the earlier ones can run.
            if (value := getattr(node, name, None)) is not None and value != []:
                words.append(name)
                _spell(value, words)
        words.append(")")
    else:
        words.append(node)


def _does_nothing(node: object) -> bool:
    """Whether it is a docstring, of an attribute too, or the `pass` that stands in for one."""
    return type(node) is ast.Pass or (type(node) is ast.Expr and type(node.value) is ast.Constant)


def can_change_a_number(module: str) -> bool:
    """Whether the stored tables depend on a module, given by its path inside the package."""
    return module == _WRITES_NUMBERS or not module.startswith(_CHANGES_NO_NUMBER)


def _modules_digest(modules: Sequence[str]) -> str:
    """Parsing them all takes a second in each process, so a workflow keeps each text's digest."""
    try:
        known = dict(json.loads(paths.SOURCE_DIGESTS.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        known = {}
    method = Path(__file__).read_bytes()
    sources = [(_PACKAGE / module).read_bytes() for module in modules]
    keys = [hashlib.sha256(method + source).hexdigest() for source in sources]
    new = {k: source_digest(text) for k, text in zip(keys, sources, strict=True) if k not in known}
    known |= new
    if new and Path(".snakemake").is_dir():
        with suppress(OSError, InputError):
            paths.SOURCE_DIGESTS.parent.mkdir(exist_ok=True)
            write_text(paths.SOURCE_DIGESTS, json.dumps(known))
    return _digest([known[key] for key in keys])


@functools.cache
def _numerical_code() -> str:
    modules = sorted(path.relative_to(_PACKAGE).as_posix() for path in _PACKAGE.rglob("*.py"))
    return _modules_digest([module for module in modules if can_change_a_number(module)])


@functools.cache
def _drawing_code() -> str:
    return _modules_digest(_DRAWING)


def _task(task: Task) -> list[Any]:
    request = task.request
    table = request.table and table_to_json(request.table)
    options = [request.method, request.error_correction, task.engine, task.optimised]
    return [_numerical_code(), request.protocol.origin, request.parameters, table, options]


def of_curve(curve: Curve) -> str:
    return _digest(_task(curve.task), curve.floor, curve.max_distance, curve.step)


def of_scan(scan: Scan) -> str:
    return _digest(
        [_task(task) for task in scan.tasks], list(scan.grid.items()), scan.points_per_job
    )


def of_figure(figure: FigureSpec) -> str:
    curves = [
        (of_curve(c), _file_digest(paths.TABLES / c.name), c.colour, c.label, c.line)
        for c in figure.curves
    ]
    return _digest(
        _drawing_code(), curves, figure.title, figure.lines, figure.shows_repeaterless_bound
    )


def of_scan_picture(scan: Scan) -> str:
    table, _ = paths.scan_files(scan.name)
    return _digest(_drawing_code(), of_scan(scan), _file_digest(table), scan.plot)


def write_record(
    path: Path, fingerprint: str, files: Sequence[Path], content: dict[str, Any]
) -> None:
    """Store a result's fingerprint and its files' digests. Call it once the files are written."""
    record = {"version": RECORD_VERSION, **content, "fingerprint": fingerprint}
    record["files"] = {file.name: _file_digest(file) for file in files}
    write_text(path, json.dumps(record, indent=1) + "\n")


def is_recorded(path: Path, fingerprint: str, files: Sequence[Path]) -> bool:
    """Whether the record at `path` has this fingerprint, and its files are unchanged."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        digests = {file.name: _file_digest(file) for file in files}
        return bool(record["fingerprint"] == fingerprint and record["files"] == digests)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def is_drawn(pictures: Sequence[Path], fingerprint: str) -> bool:
    """Whether every picture exists, and has this fingerprint in its metadata."""
    return all(path.is_file() and fingerprint.encode() in path.read_bytes() for path in pictures)
