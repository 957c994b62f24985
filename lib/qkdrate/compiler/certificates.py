"""Writing a certificate, and reading back the request that it was compiled from.

Only its `problem`, its `dual` and its claim are proven, by core/certificate. The other keys record
the request. They are all that versions 1 and 2 have, so those are compiled before they are checked.
"""

import hashlib
import json
import os
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from flint import acb, arb

from qkdrate.compiler.compile import RUN_KINDS, Compiled, compile_request
from qkdrate.compiler.independence import check_independence
from qkdrate.compiler.passes import window_from_json
from qkdrate.compiler.problem_json import problem_json
from qkdrate.compiler.request import Kind, Request, checked_parameters
from qkdrate.compiler.spelling import ALL_DIGITS, Speller
from qkdrate.compiler.version1 import two_step_problem
from qkdrate.core.certificate.checker import FORMAT, VERSION, check, check_claim, parse
from qkdrate.core.errors import ProofError, SolveError
from qkdrate.core.kernel.balls import Balls, Floats, precise
from qkdrate.core.kernel.check import DualPoint, SourceDual
from qkdrate.core.model.claims import Claim, Problem
from qkdrate.files.text import decode, read_bytes
from qkdrate.protocol.description import from_origin
from qkdrate.protocol.parameter_table import CURRENT_RULES, SHADOWED, InPlan, names_in_plan
from qkdrate.protocol.parameters import Values
from qkdrate.tables.table import Table, table_from_json, table_to_json

MAX_BYTES = 50_000_000
_YIELD_DIGITS = (24, ALL_DIGITS)
"""The first are enough unless the multipliers are huge, as for nearly dependent states."""


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a certificate's file, however it was saved."""
    content = read_bytes(path, MAX_BYTES)
    try:
        return parse(decode(content, "it"))
    except ValueError as error:
        raise ProofError(f"it is truncated, or not JSON: {error}") from None


@precise
def certificate_text(compiled: Compiled, dual: DualPoint, claim: Claim) -> str:
    """A certificate of the claim. It has been checked, just as it is written."""
    head = {"format": FORMAT, "version": VERSION, "lower": claim.lower}
    if claim.key_bits is not None:
        head["key_bits"] = claim.key_bits
    rest, spell = record_of(compiled) | {"dual": dual_json(dual)}, Speller(compiled.setup)
    for digits in _YIELD_DIGITS:
        problem = problem_json(compiled.statement, spell, digits)
        text = _layout(head | {"problem": problem} | rest) + "\n"
        try:
            check(parse(text))
        except ProofError as error:
            reason = error
        else:
            return text
    raise SolveError(f"no certificate is written, since it would be rejected: {reason}")


def record_of(compiled: Compiled) -> dict[str, Any]:
    """The keys of a certificate that record its request."""
    request, intervals = compiled.request, compiled.observed.intervals
    parameters = compiled.setup.values.reported()
    if request.kind is Kind.PLANNED_LENGTH:  # the plan's fingerprint covers its channel too
        parameters = dict(sorted({**request.parameters, **parameters}.items()))
    record = {
        "protocol": request.protocol.origin,
        "parameters": parameters,
        "optimised": request.optimised,
        "rules": request.rules,
        "method": request.method,
        "error_correction": request.error_correction,
        "data": None if request.table is None else table_to_json(request.table),
        "witness": {"intervals": intervals} if intervals else {},
    }
    if request.is_finite:
        record["run"] = RUN_KINDS[request.kind].value if request.is_length else None
    if request.bases:
        record["bases"] = table_to_json(Table(sifted=request.bases))
    if request.window is not None:
        record["window"] = request.window._asdict()
    if request.sample_is_counted:
        record["sample_is_counted"] = True
    return record


def request_of(content: dict[str, Any]) -> Request:
    """The request that a certificate of any version records."""
    rules = content["rules"] if content["version"] >= 3 else content["version"]
    if rules not in range(1, CURRENT_RULES + 1):
        raise ProofError(f"its rules are {rules!r}; this qkdrate reads 1 to {CURRENT_RULES}")
    protocol = from_origin(content["protocol"], rules)
    parameters = checked_parameters(protocol, content["parameters"])
    table = None if content["data"] is None else table_from_json(content["data"])
    if content.get("run") is not None:
        kind = {"planned": Kind.PLANNED_LENGTH, "unplanned": Kind.UNPLANNED_LENGTH}[content["run"]]
    elif table is not None:
        kind = Kind.MEASURED_RATE
    elif Values(protocol.declared, parameters, rules).option("pulses") is not None:
        kind = Kind.PLAN
    else:
        kind = Kind.SIMULATED_RATE
    return Request(
        kind,
        protocol,
        parameters,
        content["method"],
        content["error_correction"],
        table,
        bases=table_from_json(content["bases"]).sifted if content.get("bases") else (),
        rules=rules,
        optimised=tuple(name for name in parameters if name in content.get("optimised", ())),
        sample_is_counted=bool(content.get("sample_is_counted")),
        profile=window_from_json(content["window"]) if "window" in content else None,
    )


def checked(content: dict[str, Any]) -> tuple[Problem, Claim, Compiled | None]:
    """What a certificate of any version proves, and its request if it records one.

    That request must compile to the very problem that the certificate states.
    """
    stated = check(content) if content["version"] >= 3 else None
    if stated is not None and "protocol" not in content:
        check_independence(stated[0].statement.devices)
        return *stated, None
    request, witness = request_of(content), dict(content["witness"])
    intervals = list(witness.get("intervals", ()))[::-1]
    if content["version"] == 1 and "decoy" in witness:
        compiled, problem = two_step_problem(request, lambda *_: intervals.pop(), witness["decoy"])
        return problem, check_claim(content, problem), compiled
    compiled = compile_request(request, lambda *_: intervals.pop())
    if stated is None:
        return compiled.problem, check_claim(content, compiled.problem), compiled
    if place := _difference(stated[0].statement, compiled.statement, "problem"):
        raise ProofError(
            "its protocol, parameters and data do not compile to the problem that it states. "
            f"They differ in {place}"
        )
    return *stated, compiled


def _difference(stated: Any, compiled: Any, place: str) -> str | None:
    """Where two statements first differ. Balls that overlap count as equal."""
    if isinstance(stated, arb | acb) and isinstance(compiled, arb | acb):
        return None if acb(stated).overlaps(acb(compiled)) else place
    if type(stated) is not type(compiled):
        return place
    if is_dataclass(stated):
        names = [field.name for field in fields(stated) if field.compare]
        parts = [(getattr(stated, n), getattr(compiled, n), f"{place}.{n}") for n in names]
    elif isinstance(stated, dict | tuple | np.ndarray):
        if len(stated) != len(compiled):
            return place
        if isinstance(stated, dict):  # the values of the tallies are only names
            stated, compiled = (
                d.items() if "tallies" not in place else d for d in (stated, compiled)
            )
        parts = [(a, b, place) for a, b in zip(stated, compiled, strict=True)]
    else:
        return None if stated == compiled else place
    return next(filter(None, (_difference(*part) for part in parts)), None)


def fingerprint(content: dict[str, Any]) -> str:
    """A hash of all that a plan fixes. Publishing it before a run shows that the plan was fixed."""
    later = {prefix + name for name in names_in_plan(InPlan.LATER) for prefix in ("", SHADOWED)}
    fixed = {name: value for name, value in content["parameters"].items() if name not in later}
    plan = [content["protocol"], fixed, content.get("bases"), content["dual"]]
    return hashlib.sha256(json.dumps(plan, sort_keys=True).encode()).hexdigest()[:32]


def _layout(content: Any, depth: int = 0, is_problem: bool = False) -> str:
    """JSON with a line for each key, and in the problem for each state, pulse and yield."""
    text = json.dumps(content)
    is_flat = isinstance(content, list) and not any(
        isinstance(x, dict) or depth < 4 for x in content
    )
    is_record = isinstance(content, dict) and bool(
        {"entries", "setting", "epsilon"} & content.keys()
    )
    if depth and (
        not is_problem or len(text) < 100 or is_flat or is_record or isinstance(content, str)
    ):
        return text
    indent = "\n" + " " * (depth + 1)
    if isinstance(content, dict):
        lines = [
            f"{json.dumps(key)}: {_layout(value, depth + 1, is_problem or key == 'problem')}"
            for key, value in content.items()
        ]
    else:
        lines = [_layout(value, depth + 1, is_problem) for value in content]
    return f"{text[0]}{indent}{f',{indent}'.join(lines)}{indent[:-1]}{text[-1]}"


def dual_json(dual: DualPoint) -> dict[str, Any]:
    content = {
        "multipliers": [_exact(y) for y in dual.multipliers],
        **_source(dual.sources[0]),
        "sectors": [_source(source) for source in dual.sources[1:]],
        "tangents": [
            [
                {"vectors": _pairs(s.vectors), "values": s.values.tolist(), "floor": s.floor}
                for s in (tangent.whole, *tangent.parts)
            ]
            for tangent in dual.tangents
        ],
    }
    faults = [
        {"sector": s, "fault": f, "multiplier": _matrix(multiplier)}
        for (s, f), multiplier in sorted(dual.faults.items())
    ]
    return content | {"faults": faults} if faults else content


def _matrix(matrix: Balls) -> list[list[list[str]]]:
    return [[[_exact(z.real), _exact(z.imag)] for z in row] for row in matrix]


def _source(dual: SourceDual) -> dict[str, Any]:
    return {
        "marginal": _matrix(dual.marginal),
        "norms": dual.norms.tolist(),
        "overlaps": _pairs(dual.overlaps),
    }


def _exact(value: arb) -> str:
    mantissa, exponent = value.man_exp()
    return f"{int(mantissa):#x}p{exponent}"


def _pairs(array: Floats) -> Any:
    # Adding 0 turns −0 into 0, as reading does, so that a plan keeps its fingerprint.
    return (np.stack([array.real, array.imag], axis=-1) + 0.0).tolist()
