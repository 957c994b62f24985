"""`budget`: what each imperfection costs, and what would bring a lost key back."""

from collections.abc import Mapping
from dataclasses import dataclass

from qkdrate.api.imperfections import SIFTED_TALLY, what_ifs, with_full_tally
from qkdrate.api.results import KeyLength, Result
from qkdrate.api.variations import endless, frugal, has_key, key_rate, remembered, solve_again
from qkdrate.compiler.request import Kind
from qkdrate.core.errors import ImpossibleData, InputError, SolveError
from qkdrate.core.wording import rounded_down
from qkdrate.display import Tabular
from qkdrate.progress import report
from qkdrate.search.task import Task

NOT_A_CLAIM = "These are what-if rates, and not security claims for the devices as they are."


@dataclass(frozen=True, repr=False)
class Budget(Tabular):
    """What each imperfection costs. Rates are in bits per pulse."""

    rate: float
    """The proven rate, with every imperfection."""
    without: Mapping[str, float | None]
    """For each imperfection, the rate if it alone were removed, the highest first. None if there
    is no such rate, as when the data rule the change out."""
    advice: str
    """What would help most, in words."""
    _remarks: Mapping[str, str]
    """For each imperfection, what was changed, or why there is no rate."""

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("as it is", in_words(self.rate))]
        for name, rate in self.without.items():
            outcome = "" if rate is None else f"{in_words(rate)} with "
            rows.append((name, outcome + self._remarks[name]))
        return [*rows, ("advice", self.advice), ("note", NOT_A_CLAIM)]


def in_words(rate: float) -> str:
    return f"{rounded_down(rate, 3)} bits per pulse" if rate > 0 else "no key"


def budget(result: Result) -> Budget:
    """Find what each imperfection costs, by solving again with each one removed in turn.

    Args:
        result: What `rate` or `length` returned.

    Returns:
        The rate without each imperfection, the highest first, and advice on what would help most.
        These are what-if rates, and not security claims.

    Example:
        >>> import qkdrate
        >>> found = qkdrate.budget(qkdrate.rate("bb84", distance=50, misalignment=0.02))
        >>> list(found.without)[:2]
        ['channel loss', 'errors']
    """
    if not isinstance(result, Result):
        raise InputError("budget takes what rate or length returned")
    # A report and the command line both ask, and the result cannot change.
    return remembered(result, "budget", lambda: _budget(result))


def _budget(result: Result) -> Budget:
    rates: dict[str, float | None] = {}
    remarks: dict[str, str] = {}
    trials = list(what_ifs(result._task, result.parameters))
    if not has_key(result) and (full_tally := with_full_tally(result._task)) is not None:
        trials.append(full_tally)
    for what_if in trials:
        name = what_if.imperfection
        if rates.get(name) is not None:
            continue
        report("points", f"what if there were {what_if.change}")
        try:
            rates[name], remarks[name] = _rate(what_if.task, result), what_if.change
        except ImpossibleData:
            rates[name], remarks[name] = None, f"the observations rule out {what_if.change}"
        except (InputError, SolveError):
            rates[name], remarks[name] = None, f"no rate was found with {what_if.change}"
    report("points", "")
    if isinstance(result, KeyLength):
        bits = result.budget["entropy"] - result.budget["error_correction"]
        rates["finite size"] = max(bits / result.pulses, 0.0)
        remarks["finite size"] = "no charge for the finite size"
    ranked = dict(sorted(rates.items(), key=lambda item: 1 if item[1] is None else -item[1]))
    return Budget(key_rate(result), ranked, _advice(result, ranked, remarks), remarks)


def _rate(task: Task, result: Result) -> float:
    """The rate of a changed task. A plan's settings are searched only if a guess finds no key."""
    near = result if has_key(result) else None
    rate = key_rate(solve_again(frugal(task, result), near))
    if rate or near or not (task.request.kind is Kind.PLAN and task.optimised):
        return rate
    # Other settings may find a key, but not where even an endless block has none.
    if not has_key(solve_again(endless(task))):
        return 0.0
    return key_rate(solve_again(task))


def _advice(result: Result, rates: Mapping[str, float | None], remarks: Mapping[str, str]) -> str:
    gains = {name: rate for name, rate in rates.items() if rate and rate > key_rate(result)}
    if SIFTED_TALLY in gains:  # it comes first, since it asks for no better devices
        gains = {SIFTED_TALLY: gains[SIFTED_TALLY]} | gains
    if gains:
        (best, rate), *others = gains.items()
        whole = f", or {int(rate * result.pulses)} in all" if isinstance(result, KeyLength) else ""
        advice = (
            f"What would help most: with {remarks[best]}, there would be {in_words(rate)}{whole}."
        )
        if others and not has_key(result):
            also = "; ".join(f"{remarks[name]} ({rounded_down(gain, 3)})" for name, gain in others)
            advice += f" Key also comes back with {also}."
        return advice
    if has_key(result):
        return "No imperfection that can be removed here costs any key."
    tried = [name for name, rate in rates.items() if rate is not None]
    advice = "Removing one imperfection does not bring key back"
    advice += f" (tried: {', '.join(tried)})." if tried else "."
    if isinstance(result, KeyLength):
        return advice
    if not result.p_pass > 0:
        return f"{advice} No round is kept at all."
    return f"{advice} The kept rounds have an error rate of {result.error_rate:.2%}."
