"""How a result shows itself: as aligned lines in a terminal, and as a table in a notebook."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

from qkdrate.core.wording import one_line, rounded_down

Row = tuple[str, str]
"""A short label, and a line of text."""

SCREEN_LINES, SCREEN_COLUMNS = 24, 80
_LABEL_COLUMNS = 11


class Tabular(ABC):
    """A result that is shown as rows, each with a name."""

    @abstractmethod
    def _rows(self) -> list[Row]:
        """A short name and a line of text, for each row."""

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(_LABEL_COLUMNS, *(len(name) for name, _ in rows))
        return "\n".join(f"{name:<{width}} {text}" for name, text in rows)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>"
            for name, text in self._rows()
        )
        # The classes keep a notebook from typesetting what stands between two dollar signs.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def speed_in_words(bits_per_second: float) -> str:
    """Rounded down, and in whole bits unless they are few."""
    if bits_per_second >= 100 or not bits_per_second:
        return f"{math.floor(bits_per_second):,} bits a second"
    return f"{float(rounded_down(bits_per_second, 3)):g} bits a second"


def parameters_in_words(parameters: Mapping[str, Any]) -> str:
    """Each name and value, with every digit, since any rounding could be to the unsafe side."""

    def shown(value: Any) -> str:
        if isinstance(value, tuple):
            return f"[{' '.join(map(shown, value))}]"
        if isinstance(value, str):
            return value
        if isinstance(value, bool):
            return str(value).lower()
        return next((s for s in (f"{value:g}", f"{value:.15g}") if float(s) == value), repr(value))

    return ", ".join(f"{name}={shown(value)}" for name, value in sorted(parameters.items()))


def wrapped(rows: Iterable[Row]) -> str:
    """The rows in the width of a screen, with the labels in a column of their own."""
    lines = (
        textwrap.fill(
            one_line(text),
            SCREEN_COLUMNS,
            initial_indent=f"{label:<{_LABEL_COLUMNS - 1}} ",
            subsequent_indent=" " * _LABEL_COLUMNS,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for label, text in rows
    )
    return "\n".join(lines)


def percent(share: float, digits: int = 6) -> str:
    return f"{100 * share:.{digits}g}%"
