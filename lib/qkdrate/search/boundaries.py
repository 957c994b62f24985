"""Finding where a costly function stops being positive, from a value at which it is."""

import math
from collections.abc import Callable
from dataclasses import dataclass

SHORT_STEPS = 40
"""How many steps are limited to a line's `widest`, before they may grow."""
_NEGLIGIBLE = 1e-30

Margin = Callable[[float], float]
"""The function whose sign is followed. It should cache, and is −∞ where it has no answer."""


@dataclass(frozen=True)
class Line:
    """A parameter's range, in a coordinate that is linear below `scale` and logarithmic above."""

    minimum: float
    maximum: float
    scale: float
    stride: float
    """A step in the coordinate that is long, but passes over no stretch without key."""
    is_whole: bool = False
    widest: float = math.inf
    """The longest of the first steps, in the parameter's own units. An angle's key comes back."""
    closeness: float = 1e-5
    """How near each other, relatively, the two sides of a boundary are brought."""
    digits: int = 7
    power: float | None = None
    """The power of the value in which the margin is nearly linear, if not in the coordinate."""

    def coordinate(self, value: float) -> float:
        return math.asinh(value / self.scale)

    def exact_value(self, coordinate: float) -> float:
        return self.scale * math.sinh(min(max(coordinate, -700), 700))

    def value(self, coordinate: float) -> float:
        return self.rounded(self.exact_value(coordinate))

    def rounded(self, value: float) -> float:
        """Clip to the range and round, so that the value that is printed is the one tried."""
        short = float(f"{min(max(value, self.minimum), self.maximum):.{self.digits}g}")
        return min(max(float(round(short)) if self.is_whole else short, self.minimum), self.maximum)

    def span(self, one: float, other: float) -> float:
        """The distance between two values, in the coordinate."""
        return abs(self.coordinate(one) - self.coordinate(other))

    def middle(self, one: float, other: float) -> float:
        """The value at which to bisect."""
        if one == 0 or other == 0:
            # A boundary may lie any number of decades above 0.
            far = one + other
            if abs(far) < self.scale / 100:
                return self.rounded(far / 1000)
        return self.value((self.coordinate(one) + self.coordinate(other)) / 2)

    def are_close(self, one: float, other: float) -> bool:
        least = 1 if self.is_whole else _NEGLIGIBLE
        return abs(one - other) <= max(self.closeness * min(abs(one), abs(other)), least)


def find_boundary(
    margin: Margin, line: Line, start: float, end: float, first_step: float | None = None
) -> tuple[float, float | None]:
    """The furthest value toward `end` with a positive margin, and one just past it if any.

    The steps go outward from `start`, because the margin may be positive again further on, as a
    key is when every bit is flipped. SciPy's root finders need a bracket to begin with, and return
    a point that may lie on either side. `first_step` is for a boundary that is known to be near.
    """
    sign = math.copysign(1, end - start)
    inner, step = start, first_step or line.stride
    while inner != end:
        outer = line.value(line.coordinate(inner) + sign * step)
        if not sign * inner < sign * outer < sign * end:
            outer = end if step > 0.01 else line.rounded(inner + sign * max(abs(inner) / 100, 1))
        if abs(outer - inner) > line.widest > abs(inner - start) / SHORT_STEPS:
            outer = line.rounded(inner + sign * line.widest)
        if not margin(outer) > 0:
            return narrow_bracket(margin, line, inner, outer)
        taken = line.span(inner, outer)
        ahead = sign * (_secant_root(margin, line, inner, outer) - line.coordinate(outer))
        longest = max(line.stride, 1.3 * taken)
        step = min(max(1.1 * ahead, 2 * taken), longest) if ahead > 0 else longest
        inner = outer
    return end, None


def _secant_root(margin: Margin, line: Line, one: float, other: float) -> float:
    """The coordinate at which the secant meets zero, or NaN."""
    drop = margin(one) - margin(other)
    if not (math.isfinite(drop) and drop):
        return math.nan
    if line.power is None:
        u, v = line.coordinate(one), line.coordinate(other)
        return u + (v - u) * margin(one) / drop
    u, v = one**line.power, other**line.power
    return line.coordinate(max(u + (v - u) * margin(one) / drop, 0) ** (1 / line.power))


def narrow_bracket(margin: Margin, line: Line, inner: float, outer: float) -> tuple[float, float]:
    """Narrow a bracket by the secant method, with bisection where that converges too slowly.

    An infinite margin tells only its side, so the secant runs through the last two finite ones.
    """
    sign = math.copysign(1, outer - inner)
    finite = [end for end in (inner, outer) if math.isfinite(margin(end))]
    latest, steps = outer, [math.inf, math.inf]
    while not line.are_close(inner, outer):
        trial = _secant_root(margin, line, *finite[-2:]) if len(finite) > 1 else math.nan
        if not math.isnan(trial):
            # Aim beside the root, so that the bracket closes with both ends clear of it.
            root = line.exact_value(trial)
            further = max(inner, outer, key=lambda end: abs(end - root))
            offset = max(0.4 * line.closeness * abs(root), 0.5 if line.is_whole else 0)
            trial = line.rounded(root + math.copysign(offset, further - root))
        is_closing = line.are_close(trial, latest) and steps[-1] > 2 * abs(trial - latest)
        is_slow = not (is_closing or abs(trial - latest) < steps[-2] / 2)
        if is_slow or not sign * inner < sign * trial < sign * outer:
            trial = line.middle(inner, outer)
        if trial in (inner, outer):
            break
        inner, outer = (trial, outer) if margin(trial) > 0 else (inner, trial)
        steps.append(abs(trial - latest))
        finite += [trial] if math.isfinite(margin(trial)) else []
        latest = trial
    return inner, outer
