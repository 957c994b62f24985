"""A statement in a few labelled rows, for the short reports of the terminal."""

from collections.abc import Iterable, Iterator
from itertools import islice

from qkdrate.compiler.compile import Compiled
from qkdrate.compiler.statement_summary import (
    light_in_words,
    light_shares,
    setting_probability,
    state_in_words,
    vector_in_words,
)
from qkdrate.compiler.table_summary import error_rates_by_basis
from qkdrate.core.model.claims import Problem
from qkdrate.core.model.statement import Devices
from qkdrate.core.notes import Note, Premise, Topic
from qkdrate.display import Row, percent

_USERS = ("Alice", "Bob")
_MOST_LISTED = 6
_TOPICS = (Topic.SOURCE, Topic.PHASE, Topic.MEMORY, Topic.DETECTORS, Topic.RUN)
"""A premise of any other topic is listed with the last."""


def premise_rows(premises: Iterable[Premise]) -> Iterator[Row]:
    """Every premise by its name, with a row for each topic."""
    names: dict[Topic, dict[str, None]] = {topic: {} for topic in _TOPICS}
    for premise in premises:
        lift = f" [{premise.lifted_by}]" if premise.lifted_by else ""
        names[premise.topic if premise.topic in names else Topic.RUN][premise.name + lift] = None
    yield "Assumes", "(in full with --verbose; an [option] lifts that idealisation)"
    for topic, listed in names.items():
        if listed:
            yield f" {topic}", "; ".join(listed)


def note_row(note: Note) -> Row:
    return "Warning" if note.is_warning else "Note", note.text


def intensity_rows(devices: Devices) -> Iterator[Row]:
    """Each intensity beside its probability. Senders and settings that agree share a row."""
    if not devices.has_intensities:
        return
    holders: dict[str, list[str]] = {}
    for u, sender in enumerate(devices.senders):
        for label, shares in zip(sender.labels, light_shares(devices, u), strict=True):
            if None not in shares.values():
                text = ", ".join(
                    f"{light_in_words(x)} ({percent(p) if p and p > 1e-100 else 'rarely'})"
                    for x, p in shares.items()
                )
                holders.setdefault(text, []).append(
                    f"{_USERS[u]}'s {label}" if devices.senders[1:] else label
                )
    texts = (
        f"{', '.join(labels)}: {text}" if len(holders) > 1 else text
        for text, labels in holders.items()
    )
    yield "Intensity", _listed(texts)


def qber_row(problem: Problem, compiled: Compiled | None) -> Row:
    """That of the kept rounds, and with counts that of each basis."""
    cost = problem.correction
    if not cost.p_pass > 1e-120:
        return "QBER", "none, since no round is kept"
    qber = float(cost.errors / cost.p_pass)
    text = f"{percent(qber if qber > 1e-95 else 0, 3)} in the kept rounds"
    if rates := compiled and error_rates_by_basis(compiled):
        by_basis = (f"{name} {percent(rate, 3)}" for name, rate in rates.items())
        text += f"; by basis, {_listed(by_basis, ', ')}"
    return "QBER", text


def device_rows(devices: Devices) -> Iterator[Row]:
    """What each user sends and measures."""
    if len(devices.measurements) < 2:
        for u, sender in enumerate(devices.senders):
            shares = (setting_probability(devices, u, j) for j in range(len(sender.labels)))
            states = (
                f"{label} {state_in_words(sender, j, 3)} {percent(float(share))}"
                for j, (label, share) in enumerate(zip(sender.labels, shares, strict=True))
            )
            yield _USERS[u], _listed(states)
    yield from intensity_rows(devices)
    yield from receiver_rows(devices)


def receiver_rows(devices: Devices) -> Iterator[Row]:
    """What each user measures, and what a relay announces."""
    for user, measurement in zip(
        _USERS[2 - len(devices.measurements) :], devices.measurements, strict=True
    ):
        bases = []
        for basis in measurement.bases:
            rows = (
                f"{k} {' '.join(vector_in_words(row, 3) for row in factor)}"
                for k, factor in basis.factors.items()
            )
            share = f" {percent(float(basis.probability))}" if measurement.bases[1:] else ""
            bases.append(_listed(rows, ", ") + share)
        yield user, ("" if measurement.kind == "povm" else "detectors ") + _listed(bases)
    if devices.announcements:
        yield "Relay", f"announces {_listed(devices.announcements, ', ')}"


def _listed(texts: Iterable[str], separator: str = "; ") -> str:
    first = list(islice(texts, _MOST_LISTED + 1))
    if len(first) > _MOST_LISTED:
        first[-1] = "and more"
    return separator.join(first)
