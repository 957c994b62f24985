"""What the number on a page is for: its protocol, channel or data, QBER and security."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from markupsafe import Markup

from qkdrate.api.results import KeyRate, Result
from qkdrate.channels.loss_profile import LossProfile
from qkdrate.compiler.compile import Compiled
from qkdrate.compiler.short_summary import qber_row
from qkdrate.core.kernel.balls import precise
from qkdrate.core.wording import one_line
from qkdrate.display import Row, percent
from qkdrate.protocol.parameter_table import UNITS
from qkdrate.reports.typeset import exact, grouped, lower_bound, upper_bound, with_powers_of_ten

_KEY_BASES = {"z": "key from Z", "x": "key from X", "both": "key from both bases"}


@precise
def facts_of_result(result: Result, compiled: Compiled) -> list[Row]:
    rows = [*_setting(compiled, result.parameters)]
    if run := compiled.statement.run:
        kept = round(float(run.pulses * compiled.problem.correction.p_pass))
        rows.append(_run(run.pulses, kept, compiled))
    label, qber = qber_row(compiled.problem, compiled)
    rows += [(label, with_powers_of_ten(qber)), _security_of(compiled)]
    if isinstance(result, KeyRate) and run is None:
        text = Markup("{} (proven) to {} (best attack found) bits per pulse")
        rows.append(
            ("Bounds", text.format(lower_bound(result.lower, 7), upper_bound(result.upper, 7)))
        )
    return rows


@precise
def facts_of_curve(
    rows: Sequence[Mapping[str, Any]],
    names: Sequence[str],
    fixed: Mapping[str, Any],
    compiled: Compiled,
) -> list[Row]:
    """`names` are the parameters that vary, and `compiled` is any one point."""
    ranges = [
        Markup("{} from {} to {} {}")
        .format(
            name,
            *(exact(end(row[name] for row in rows)) for end in (min, max)),
            UNITS.get(name, ""),
        )
        .strip()
        for name in names
    ]
    security = _security_of(compiled)
    if {"secrecy", "correctness"} & set(names):
        security = "Security", "Any attack, with each point's secrecy and correctness"
    if "method" in rows[0]:
        ranges.append(Markup("the conic and the phase-error method"))
    return [
        *_setting(compiled, fixed),
        ("Varied", Markup("; ").join(ranges)),
        _qber_range([row["error_rate"] for row in rows], "point"),
        security,
    ]


@precise
def facts_of_blocks(
    rows: Sequence[Mapping[str, Any]], about: Mapping[str, Any], compiled: Compiled
) -> list[Row]:
    """`compiled` is any one block."""
    pulses, kept = (sum(row[name] or 0 for row in rows) for name in ("pulses", "kept"))
    label, security = _security(about["secrecy"], about["correctness"])
    return [
        *_setting(compiled, about["parameters"]),
        _run(pulses, kept, compiled),
        _qber_range([row["qber"] for row in rows], "block"),
        (label, security + ", for all blocks together"),
    ]


def _setting(compiled: Compiled, parameters: Mapping[str, Any]) -> Iterator[Row]:
    """The protocol, and where the observations come from."""
    request = compiled.request
    words = [request.protocol.name]
    if bases := _KEY_BASES.get(request.protocol.origin.get("key_bases", "")):
        words.append(bases)
    if compiled.statement.devices.has_intensities:
        words.append("laser pulses")
    if request.method != "conic":
        words.append(f"{request.method} method")
    yield "Protocol", ", ".join(words)
    if request.table is not None:
        yield "Data", one_line(request.table.source)
    elif compiled.setup.channel.yields is not None:
        yield "Channel", "The yields that the protocol states"
    else:
        losses = [
            Markup("{}&nbsp;{}").format(exact(parameters[name]), UNITS[name])
            for name in ("distance", "loss_db")
            if parameters.get(name)
        ]
        if (window := request.window) is not None and "max_loss_db" in parameters:
            seconds = exact(float(f"{sum(window.seconds):.7g}"))
            text = Markup("{}&nbsp;s of a pass, with a loss of up to {}&nbsp;dB")
            losses.append(text.format(seconds, exact(parameters["max_loss_db"])))
        if not losses and parameters.get("distance") == 0:
            losses.append(Markup("0&nbsp;km"))
        over = Markup(" over ") + Markup(" and ").join(losses) if losses else ""
        yield "Channel", Markup("Simulated{}. Nothing was measured").format(over)
        if isinstance(request.profile, LossProfile):
            yield "Loss profile", one_line(request.profile.source)


def _run(pulses: int, kept: int, compiled: Compiled) -> Row:
    text = f"{grouped(pulses)} pulses, of which {grouped(kept)} are kept"
    if compiled.request.is_length:
        text += "; by a plan" if compiled.request.has_plan else "; no plan"
    return "Run", text


def _qber_range(qbers: Sequence[float | None], unit: str) -> Row:
    known = [qber if qber > 1e-95 else 0 for qber in qbers if qber is not None]
    if not known:
        return "QBER", "none, since no round is kept"
    least, most = percent(min(known), 3), percent(max(known), 3)
    text = most if least == most else f"{least} to {most}, depending on the {unit}"
    return "QBER", with_powers_of_ten(text)


def _security_of(compiled: Compiled) -> Row:
    if (run := compiled.statement.run) is None:
        return "Security", "Asymptotic: collective attacks on an endless run"
    return _security(float(run.secrecy), float(run.correctness))


def _security(secrecy: float, correctness: float) -> Row:
    text = Markup("Any attack, with secrecy {} and correctness {}")
    return "Security", text.format(exact(secrecy), exact(correctness))
