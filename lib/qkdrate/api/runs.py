"""The steps of a length that one run and each block of a log share: with a plan, and with none."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qkdrate.api.results import KeyRate
from qkdrate.compiler.certificates import (
    MAX_BYTES,
    checked,
    dual_json,
    fingerprint,
    record_of,
    request_of,
)
from qkdrate.compiler.compile import Compiled, devices_of
from qkdrate.compiler.missing_options import with_logged
from qkdrate.compiler.pools import pools_of
from qkdrate.compiler.request import Kind, Request, checked_parameters
from qkdrate.core.certificate.checker import parse, rejecting_damage
from qkdrate.core.certificate.dual_points import dual_point
from qkdrate.core.errors import InputError, ProofError
from qkdrate.core.kernel.check import DualPoint
from qkdrate.core.model.classes import kept_entries
from qkdrate.core.model.kept import kept_groups
from qkdrate.core.model.key_length import LengthProblem
from qkdrate.core.notes import Note, Topic
from qkdrate.diagnostics.goodness_of_fit import compile_counts
from qkdrate.diagnostics.length_notes import refuse_inefficiency_as_leaked
from qkdrate.diagnostics.validation import validate
from qkdrate.files.text import decode, read_bytes
from qkdrate.protocol.builtins import BUILTINS
from qkdrate.protocol.parameter_table import InPlan, names_in_plan
from qkdrate.protocol.parameters import Value
from qkdrate.protocol.resolve import resolve
from qkdrate.protocol.setup import planned_intensities
from qkdrate.search.optimise import best_point
from qkdrate.search.point import Point
from qkdrate.search.task import Task
from qkdrate.tables.intensities import MissingIntensities
from qkdrate.tables.reading import read_table

_BESIDE_A_PLAN = names_in_plan(InPlan.FREE, InPlan.LATER)
"""A plan's weights do not depend on these."""


@dataclass(frozen=True)
class Plan:
    """A plan that has been read, with what the user has said beside it. It can be pickled."""

    content: dict[str, Any]
    request: Request
    changes: Mapping[str, Value]
    intensities: tuple[float, ...]
    """The values for a table's names, if the plan sends the same ones with every setting."""

    @property
    def dual(self) -> DualPoint:
        return dual_point(self.content["dual"])

    def request_for(self, data: Any) -> tuple[Request, list[Note]]:
        """The request for the length of a run, and any note on its number of pulses."""
        plan, notes = self.request, []
        pulses, open_ended = map(plan.values.option_name, ("pulses", "open_ended"))
        changes = with_logged(plan.protocol, self.changes, data)
        parameters = {**plan.parameters, **changes}
        planned, stated = plan.values.get(pulses), changes.get(pulses)
        is_open = bool(replace(plan, parameters=parameters).values.get(open_ended))
        if stated not in (None, planned) and not is_open:
            parameters[open_ended] = True
            text = (
                f"The plan is for {planned:.15g} pulses and the run had {stated:.15g}, so the "
                "length pays the price of --open-ended."
            )
            notes.append(Note(Topic.RUN, text))
        names = parameters | ({"intensities": self.intensities} if self.intensities else {})
        setup = resolve(plan.protocol, names, simulated=False)  # tables are read by today's rules
        try:
            table = read_table(data, setup, plan.protocol)
        except MissingIntensities as error:
            raise InputError(
                f"the table names intensities ({', '.join(error.names)}), but the plan lists none. "
                "Write their numbers in the table if the plan's protocol states them. If the run "
                "differed from the plan, give the protocol and its options in place of the plan"
            ) from None
        if is_open and stated is None:  # the plan's N says nothing of this run's
            if table.sifted:
                raise InputError(
                    "an open-ended run has its own number of pulses, and a sifted table does not "
                    "show it. Give that of the whole run with --pulses, or in a log as a column "
                    "block_pulses"
                )
            parameters[pulses] = float(max(sum(series.total for series in table.series), 1))
        elif stated is None and table.sifted and all(row.pulses is None for row in table.rows):
            text = (
                f"The run is taken to have had the plan's {planned:,.0f} pulses, which the table "
                "does not show. If it had another number, give --pulses, or the key is not proven."
            )
            notes.append(Note(Topic.RUN, text, is_warning=True))
        return replace(plan, kind=Kind.PLANNED_LENGTH, parameters=parameters, table=table), notes

    def on_fingerprint(self, compiled: Compiled) -> Note:
        made = fingerprint(self.content)
        used = fingerprint(record_of(compiled) | {"dual": dual_json(self.dual)})
        if made == used:
            return Note(Topic.RUN, f"The plan's fingerprint is {made}.")
        planned, stated = self.request.parameters, compiled.request.parameters
        names = [n for n in names_in_plan(InPlan.FREE) if planned.get(n) != stated.get(n)]
        text = (
            f"The run's own {' and '.join(names) or 'values'} change the plan's fingerprint from "
            f"{made} to {used}. Its weights are the same."
        )
        return Note(Topic.RUN, text)


def read_plan(
    protocol: object,
    key_bases: str | None,
    error_correction: str | None,
    given: Mapping[str, object],
) -> Plan | None:
    """The plan that `protocol` is, if it is one. Options that would change it are refused."""
    if (content := _certificate_in(protocol)) is None:
        return None
    with rejecting("the plan"):
        request, _ = request_of(content), dual_point(content["dual"])
        if request.kind is Kind.PLAN and content["version"] >= 3:
            checked(content)  # the devices that it states must be those of its request
    if request.kind is not Kind.PLAN:
        kind = "a length" if request.is_length else "an asymptotic rate"
        raise InputError(
            f"this certificate is of {kind}, and no plan. qkdrate rate --pulses N --certificate "
            "FILE saves a plan"
        )
    if key_bases not in (None, request.protocol.origin.get("key_bases")):
        raise InputError("key_bases is fixed by the plan")
    changes = checked_parameters(request.protocol, given)
    free = {request.values.option_name(option) for option in _BESIDE_A_PLAN}
    for name, value in changes.items():
        if name not in free and value != request.parameters.get(name):
            raise InputError(
                f"{name} is fixed by the plan. If the run differed from it, give the protocol and "
                "its options in place of the plan"
            )
    intensities = planned_intensities(request.resolved()[0])
    request = replace(request, error_correction=error_correction or request.error_correction)
    request = replace(request, profile=None)  # the plan's parameters hold the pulses that it gave
    return Plan(content, request, changes, intensities)


def _certificate_in(protocol: object) -> dict[str, Any] | None:
    """The certificate that this is, if any. Its first character tells it from a protocol file."""
    if isinstance(protocol, KeyRate):
        return dict(json.loads(protocol._certificate()))
    if not isinstance(protocol, str | os.PathLike) or str(protocol).lower() in BUILTINS:
        return None
    if not Path(protocol).suffix and not os.path.lexists(protocol):
        return None
    content = read_bytes(protocol, MAX_BYTES)
    text = decode(content, str(protocol))
    if not text.lstrip().startswith("{"):
        return None
    with rejecting(str(protocol)):
        return parse(text)


@contextmanager
def rejecting(name: str) -> Iterator[None]:
    """Say which plan is at fault, if it is damaged or its proof fails."""
    try:
        with rejecting_damage():
            yield
    except ProofError as error:
        raise ProofError(f"{name} is rejected: {error}") from None


def compiled_run(request: Request) -> Compiled:
    """The compiled request, if its options make sense. Its fit to an attack is not yet tested."""
    compiled = compile_counts(request)
    validate(compiled, (), ())
    assert isinstance(compiled.problem, LengthProblem)
    refuse_inefficiency_as_leaked(compiled.problem)
    return compiled


def with_sample(task: Task) -> Task:
    """Unless it is given, the sample is the share of kept rounds that the table marks as tests."""
    name, table = task.values.option_name("sample"), task.request.table
    assert table is not None
    if task.values.get(name) is not None:
        return task
    setup, pulses = task.request.resolved()
    if any(pulse.is_key is not None for user in setup.senders for pulse in user.pulses):
        return task
    if all(row.is_key is None for row in table.rows):
        return task.at({name: 0.0})
    kept = kept_entries(kept_groups(devices_of(setup, pulses)))
    pools = [pool for pool in pools_of(setup, pulses, table) if pool.entries <= kept]
    tests = sum(pool.count for pool in pools if pool.is_test)
    share = tests / max(sum(pool.count for pool in pools), 1)
    task = task.at({name: float(f"{share:.9g}")})
    return replace(task, request=replace(task.request, sample_is_counted=share > 0))


def fitted_point(task: Task, compiled: Compiled) -> Point:
    """For a run with no plan, the point at its best β. `compiled` is the task at any β."""
    search = replace(task, at_another_beta=compiled)
    return best_point(search, None) if task.optimised else Point(search)
