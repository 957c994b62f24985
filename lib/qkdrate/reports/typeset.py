"""The one style of a page's numbers: grouped digits, and a × 10ⁿ for the very large or small."""

import re
from decimal import Decimal
from typing import Any

from markupsafe import Markup

from qkdrate.core.wording import rounded_down, rounded_up
from qkdrate.display import speed_in_words

_EXPONENTIAL = re.compile(r"\b(\d+(?:\.\d+)?)e([-+]\d+)\b")
_EXPONENTIAL_OR_COUNT = re.compile(rf"{_EXPONENTIAL.pattern}|(?<!\S)[1-9]\d{{4,19}}(?!\w|\.\d)")


def with_powers_of_ten(text: str) -> Markup:
    """Text in which each number such as 2e-05 is set as 2 × 10⁻⁵."""

    def power(match: re.Match[str]) -> str:
        return "{}<sup>{}</sup>".format(*_base_and_exponent(match))

    return Markup(_EXPONENTIAL.sub(power, str(Markup.escape(text))))


def verbatim(text: str) -> Markup:
    """Text that can be copied or searched as the JSON has it, and shows numbers in our style.

    The style sheet hides each number as it was typed, and shows its attributes instead.
    """

    def restyled(match: re.Match[str]) -> str:
        base, exponent = _base_and_exponent(match) if match[1] else (grouped(int(match[0])), "")
        attributes = f'class="number" data-base="{base}" data-exponent="{exponent}"'
        return f"<span {attributes}><span>{match[0]}</span></span>"

    return Markup(_EXPONENTIAL_OR_COUNT.sub(restyled, str(Markup.escape(text))))


def _base_and_exponent(number: re.Match[str]) -> tuple[str, str]:
    factor = "" if number[1] == "1" else f"{number[1]}&nbsp;×&nbsp;"
    return f"{factor}10", _signed(str(int(number[2])))


def lower_bound(value: float, digits: int = 3) -> Markup:
    """A rate, rounded down."""
    return _scientific(rounded_down(value, digits))


def upper_bound(value: float, digits: int = 3) -> Markup:
    """A rate, rounded up."""
    return _scientific(rounded_up(value, digits))


def speed(bits_per_second: float) -> Markup:
    return with_powers_of_ten(speed_in_words(bits_per_second))


def grouped(count: float) -> str:
    return _signed(f"{int(count):,}")


def exact(value: Any) -> Markup:
    """A parameter's value with every digit, since any rounding could be to the unsafe side."""
    if isinstance(value, tuple):
        return Markup(", ").join(map(exact, value))
    if isinstance(value, bool):
        return Markup("yes" if value else "no")
    if isinstance(value, str):
        return Markup.escape(value)
    number = Decimal(repr(float(value))).normalize()
    is_round = len(number.as_tuple().digits) <= 3
    if 0 < abs(value) < 1e-3 or (abs(value) >= 1e6 and is_round):
        return _scientific(f"{number:e}")
    return Markup.escape(_signed(f"{number:,f}"))


def _scientific(text: str) -> Markup:
    mantissa, exponent = text.split("e")
    return with_powers_of_ten(_signed(mantissa) + (f"e{exponent}" if int(exponent) else ""))


def _signed(text: str) -> str:
    return text.replace("-", "−")
