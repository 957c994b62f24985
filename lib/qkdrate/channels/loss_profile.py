"""A link whose loss varies in time, as in a satellite's pass (docs/guides/satellite.md).

A run's expected counts are those of the mixture of its channels, each weighted by its time. Any
number of them is replaced by the few of a Gaussian quadrature, which are again a mixture.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qkdrate.core.errors import InputError
from qkdrate.core.kernel.balls import Floats

_CHANNELS = 5
"""Their mixture has the window's mean of every polynomial in √η up to the ninth degree."""
_BINS = 64


class Window(NamedTuple):
    """The times that a run uses, as a mixture of a few channels. A certificate records it."""

    losses: tuple[float, ...]
    """In dB."""
    seconds: tuple[float, ...]

    def pulses(self, clock_rate: float) -> int:
        return max(1, round(clock_rate * sum(self.seconds)))


@dataclass(frozen=True, eq=False)
class LossProfile:
    """The loss in dB at each time. Each lasts until the next, and the last as the one before."""

    times: Floats
    """In seconds, rising."""
    losses: Floats
    is_smoothed: bool = False
    """For a search: whether a window takes in the next bin of losses gradually, and not at once."""
    notes: tuple[str, ...] = ()
    source: str = ""
    """The name of its file, for reports."""
    _windows: dict[float, Window] = field(default_factory=dict, init=False)

    @cached_property
    def seconds(self) -> Floats:
        """How long each row lasts."""
        steps = np.diff(self.times)
        return np.append(steps, steps[-1])

    @cached_property
    def _levels(self) -> tuple[Floats, Floats]:
        """The distinct losses, rising, and the seconds that are spent at each."""
        levels, positions = np.unique(self.losses, return_inverse=True)
        return levels, np.bincount(positions, self.seconds)

    def loss_within(self, share: float) -> float:
        """The least `max_loss_db` whose window gets this share of all the light that arrives."""
        levels, seconds = self._levels
        light = np.cumsum(seconds * 10 ** (-levels / 10))
        return float(levels[np.searchsorted(light, share * light[-1])])

    @cached_property
    def search_range(self) -> tuple[float, float, float]:
        """The least `max_loss_db` that a search tries, its first guess, and the largest."""
        return float(self._levels[0][0]), self.loss_within(0.9), self.loss_within(1 - 1e-5)

    def levels_around(self, loss: float) -> list[float]:
        """The profile's own losses just below and just above this one."""
        levels = self._levels[0]
        below, above = levels[levels <= loss][-1:], levels[levels >= loss][:1]
        return sorted({*below.tolist(), *above.tolist()})

    def window(self, max_loss: float | None) -> Window:
        """The times whose loss is at most `max_loss`. With None, the first guess of a search."""
        limit = self.search_range[1] if max_loss is None else max_loss
        if limit not in self._windows:
            levels, seconds = self._levels
            if limit < levels[0]:
                raise InputError(
                    f"max_loss_db is {limit:g}, but the profile's least loss is {levels[0]:.8g} "
                    "dB, so no time is left. Raise it, or drop it to have it optimised"
                )
            used = seconds * self._shares(limit)
            self._windows[limit] = _few_channels(levels[used > 0], used[used > 0])
        return self._windows[limit]

    def _shares(self, limit: float) -> Floats:
        """How much of the time at each level is in the window."""
        levels, (least, _, most) = self._levels[0], self.search_range
        if not (self.is_smoothed and least < limit < most):
            return np.where(levels <= limit, 1.0, 0.0)
        edges = levels[np.searchsorted(levels, np.linspace(least, most, _BINS + 1))]
        low, high = edges[edges <= limit][-1], edges[edges > limit][0]
        return np.select([levels <= low, levels <= high], [1.0, (limit - low) / (high - low)])


def _few_channels(levels: Floats, seconds: Floats) -> Window:
    """The Gaussian quadrature in √η, by Lanczos' recurrence (Golub and Welsch, 1969).

    Yields are smooth in √η, the transmittance of one arm of a relay, as they are in η.
    """
    if len(levels) <= _CHANNELS:
        return Window(tuple(levels.tolist()), tuple(seconds.tolist()))
    amplitudes, total = 10 ** ((levels[0] - levels) / 20), seconds.sum()
    basis = [np.sqrt(seconds / total)]
    while len(basis) < _CHANNELS:
        following = amplitudes * basis[-1]
        for vector in 2 * basis:  # the second pass removes what rounding has left
            following -= (vector @ following) * vector
        if (norm := np.linalg.norm(following)) < 1e-12:
            break
        basis.append(following / norm)
    nodes, vectors = np.linalg.eigh((np.array(basis) * amplitudes) @ np.transpose(basis))
    losses = levels[0] - 20 * np.log10(np.clip(nodes, amplitudes[-1], 1))
    return Window(tuple(losses.tolist()), tuple((total * vectors[0] ** 2).tolist()))
