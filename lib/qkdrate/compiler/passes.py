"""A request with a loss profile: its window, and the search for it (docs/guides/satellite.md)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qkdrate.channels.loss_profile import LossProfile, Window
from qkdrate.compiler.request import Kind, Request
from qkdrate.core.errors import InputError
from qkdrate.core.notes import Note, Topic
from qkdrate.tables.grids import file_name_of
from qkdrate.tables.profiles import read_profile


def plan_of_pass(
    request: Request, loss_profile: Any, varied: tuple[str, ...]
) -> tuple[Request, tuple[str, ...]]:
    """The request with the profile, and what it optimises: `varied`, and any window left open."""
    protocol, given, values = request.protocol, request.parameters, request.values
    if request.table is not None:
        raise InputError("a loss profile is for a prediction, and data replace it. Drop one")
    if request.clock_rate is None:
        raise InputError("a loss profile needs the pulses a second, such as --clock-rate 1e9")
    if values.option("pulses") is not None:
        raise InputError("with a loss profile, the clock rate and the window give pulses. Drop it")
    times, losses, notes = read_profile(loss_profile)
    profile = LossProfile(times, losses, notes=notes, source=file_name_of(loss_profile))
    name = values.option_name("max_loss_db")
    least, start, most = profile.search_range
    if values.get(name) is None or name in varied:
        varied = tuple(other for other in varied if other != name)
        if least == most:
            given = {**given, name: most}
        else:
            searched = replace(protocol.declared[name], minimum=least, maximum=most, start=start)
            protocol = replace(protocol, declared={**protocol.declared, name: searched})
            profile, varied = replace(profile, is_smoothed=True), (*varied, name)
    plan = replace(request, kind=Kind.PLAN, protocol=protocol, parameters=given, profile=profile)
    return plan, varied


def search_weight(request: Request) -> float:
    """The factor on a rate per pulse that makes a search seek the most key from the whole pass."""
    profile, window = request.profile, request.window
    if not (isinstance(profile, LossProfile) and profile.is_smoothed and window):
        return 1.0
    return sum(window.seconds) / sum(profile.window(None).seconds)


def with_sharp_window(request: Request) -> list[Request]:
    """For a window that a search has smoothed, those of whole rows on either side of it."""
    profile, name = request.profile, request.values.option_name("max_loss_db")
    if not (isinstance(profile, LossProfile) and profile.is_smoothed):
        return []
    limit, sharp = request.values.get(name), replace(profile, is_smoothed=False)
    assert isinstance(limit, float)
    return [
        replace(request, profile=sharp, parameters={**request.parameters, name: level})
        for level in profile.levels_around(limit)
    ]


def window_from_json(content: Any) -> Window:
    losses, seconds = (tuple(map(float, content[key])) for key in Window._fields)
    are_numbers = all(0 <= number < math.inf for number in (*losses, *seconds))
    if not (0 < len(losses) == len(seconds) <= 64 and are_numbers and sum(seconds) > 0):
        raise InputError("a window must have 1 to 64 losses, each with its seconds")
    return Window(losses, seconds)


def on_window(request: Request) -> Iterator[Note]:
    """How the profile was read, and the times that the run is to use."""
    profile, limit = request.profile, request.values.option("max_loss_db")
    if not isinstance(profile, LossProfile):
        return
    yield from (Note(Topic.CHANNEL, text) for text in profile.notes)
    if profile.is_smoothed or not isinstance(limit, float):
        return
    is_used, ends = profile.losses <= limit, profile.times + profile.seconds
    steps = np.diff(is_used.astype(int), prepend=0, append=0)
    spans = zip(profile.times[steps[:-1] == 1], ends[steps[1:] == -1], strict=True)
    listed = [f"from {start:.12g} to {end:.12g} s" for start, end in spans]
    where = " and ".join(listed) if len(listed) <= 4 else f"in {len(listed)} stretches"
    yield Note(
        Topic.CHANNEL,
        f"The run uses {profile.seconds[is_used].sum():.7g} s of the profile's "
        f"{profile.seconds.sum():.7g} s, {where}, in which its loss is at most {limit:.9g} dB.",
    )
