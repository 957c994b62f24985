"""Which edits of the code make the stored results stale, and which do not."""

import ast

import pytest

from helpers import ROOT
from qkdrate.reproduce.workflow import fingerprints
from qkdrate.reproduce.workflow.fingerprints import can_change_a_number, source_digest

PACKAGE = ROOT / "lib/qkdrate"
SOURCE = '''"""A module."""
class Link:
    """A class."""
    loss: float = 0.2
    """An attribute."""
class Empty:
    """Nothing else."""
def rate(km, *, digits=3, unit=None):
    """A function."""
    value = 10 ** (-Link.loss * km / 10)  # a comment
    if km > 0:
        value -= 1e-6
    value *= 2
    return {**{}, "ε": f"{value:.{digits}e} at {km!r:>{digits}}" " km"}, value[1:], b"x"
'''


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# a comment", "# another\n    # and one more"),
        ("A module.", "Other words."),
        ("A class.", "Other\n    words."),
        ('    """An attribute."""\n', ""),
        ('    """A function."""\n', ""),
        ('"""Nothing else."""', "pass"),
        ("(km, *, digits=3, unit=None)", "(\n    km,\n    *,\n    digits = 3, unit=None,\n)"),
        ('"ε"', "u'\\u03b5'"),
        ('" " km"', ' km"'),
        ("1e-6", "(0.000_001)"),
        ("\n", "\r\n\r\n"),
    ],
)
def test_an_edit_of_words_or_layout_keeps_the_digest(old, new):
    assert old in SOURCE
    assert source_digest(SOURCE.replace(old, new)) == source_digest(SOURCE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.2", "0.21"),
        ("= 2", "= 2.0"),
        ("= 2", "= '2'"),
        ("km > 0", "km >= 0"),
        ("unit=None", "unit"),
        ("unit=None", "unit=0"),
        ("    value *= 2", "        value *= 2"),
        ("}e}", "}f}"),
        ("!r", "!s"),
        ("[1:]", "[:1]"),
        ('b"x"', '"x"'),
    ],
)
def test_an_edit_of_the_code_changes_the_digest(old, new):
    assert old in SOURCE
    assert source_digest(SOURCE.replace(old, new)) != source_digest(SOURCE)


def test_the_digest_is_the_same_on_every_python():
    """Python 3.11, 3.12, 3.13 and 3.14 each gave this value."""
    assert source_digest(SOURCE) == "e4e05667a77ec405807ce4f0"


def test_which_modules_make_tables_and_pictures_stale(tmp_path, monkeypatch):
    modules = {
        "core/kernel/balls.py": (True, False),
        "solver/new_module.py": (True, False),
        "reproduce/workflow/tables.py": (True, False),
        "reports/curve_text.py": (True, False),
        "reports/plots.py": (False, True),
        "reproduce/workflow/pictures.py": (False, True),
        "reports/page.py": (False, False),
        "cli/main.py": (False, False),
        "display.py": (False, False),
    }
    for module in modules:
        (tmp_path / module).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / module).write_text("x = 1\n")
    monkeypatch.setattr(fingerprints, "_PACKAGE", tmp_path)

    def digests():
        return fingerprints._numerical_code.__wrapped__(), fingerprints._drawing_code.__wrapped__()

    for module, expected in modules.items():
        before = digests()
        (tmp_path / module).write_text("x = 1  # edited\n")
        assert digests() == before, module
        (tmp_path / module).write_text("x = 2\n")
        assert tuple(a != b for a, b in zip(before, digests(), strict=True)) == expected, module


def test_the_code_that_counts_computes_nothing_with_the_code_that_does_not():
    services = {"api/workers.py", "display.py", "files/atomic.py", "progress.py"}
    services.add("reproduce/workflow/fingerprints.py")
    imported = set()
    for path in PACKAGE.rglob("*.py"):
        if can_change_a_number(path.relative_to(PACKAGE).as_posix()):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.ImportFrom):
                    imported |= {node.module, *(f"{node.module}.{a.name}" for a in node.names)}
                elif isinstance(node, ast.Import):
                    imported |= {alias.name for alias in node.names}
    modules = {name.removeprefix("qkdrate.").replace(".", "/") + ".py" for name in imported}
    ours = {module for module in modules if (PACKAGE / module).is_file()}
    assert {module for module in ours if not can_change_a_number(module)} <= services
