"""`length(blocks=…)`: a key for each block of a log, and their total (docs/guides/service.md)."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flint import arb

from qkdrate.api.curve import keep_for_reports
from qkdrate.api.runs import Plan, compiled_run, fitted_point, rejecting, with_sample
from qkdrate.api.workers import counted_in_parallel
from qkdrate.compiler.certificates import certificate_text, fingerprint
from qkdrate.compiler.compile import Compiled
from qkdrate.compiler.premises import all_premises
from qkdrate.compiler.statement_summary import intensities_in_words
from qkdrate.core.errors import ImpossibleData, InputError, SolveError
from qkdrate.core.kernel.balls import precise
from qkdrate.core.kernel.check import plan_weights
from qkdrate.core.model.claims import proven_length
from qkdrate.core.model.key_length import LengthProblem
from qkdrate.core.notes import Note, Premise, Topic
from qkdrate.diagnostics.goodness_of_fit import refuse_misfit
from qkdrate.diagnostics.known_attacks import KnownAttacks
from qkdrate.diagnostics.notes import notes_on
from qkdrate.files.atomic import check_writable, write_text
from qkdrate.protocol.loading import ProtocolLike
from qkdrate.search.task import Task, make_task
from qkdrate.solver.bracket import one_thread
from qkdrate.solver.engines.neighbours import neighbours
from qkdrate.tables.logs import Block

if TYPE_CHECKING:
    import pandas

BlockRow = dict[str, Any]
COLUMNS = ("block", "key_bits", "pulses", "kept", "qber", "loss_db", "leaked", "failure")
_PLANNED_BATCH, _UNPLANNED_BATCH = 200, 10
"""The blocks that one process takes at a time. No result depends on the number of processes."""
_EACH_BLOCK = Premise(
    Topic.RUN,
    "Each block is a run of its own: no round is in two blocks, and each is corrected and hashed "
    "on its own. Secrecy and correctness add up over all blocks, those with no key too.",
    "no round in two blocks, each corrected and hashed on its own",
)


@dataclass(frozen=True)
class Unplanned:
    """The arguments of `length`, for blocks that had no plan."""

    protocol: ProtocolLike
    parameters: Mapping[str, Any]
    options: Mapping[str, Any]


@dataclass
class _Prover:
    """Gives blocks their lengths. Each batch has its own, so batches are independent."""

    basis: Plan | Unplanned
    weights: tuple[str, ...] = ()
    """The plan's f_c, once proven. No count enters them. They are balls, as text."""
    known: KnownAttacks = field(default_factory=KnownAttacks)

    def compiled(self, block: Block) -> tuple[Task, Compiled, list[Note]]:
        if isinstance(self.basis, Plan):
            request, notes = self.basis.request_for(block)
            return Task(request, None, ()), compiled_run(request), notes
        given = self.basis
        task = with_sample(
            make_task(given.protocol, given.parameters, data=block, is_length=True, **given.options)
        )
        return task, compiled_run(task.at_first_guess().request), []

    def row(self, block: Block, certificate: Path | None) -> BlockRow:
        row: BlockRow = dict.fromkeys(COLUMNS) | {"key_bits": 0, "failure": ""}
        try:
            task, compiled, _ = self.compiled(block)
            row |= _observed(compiled)
            # Only a plan makes the devices of all blocks the same, whatever their tables say.
            refuse_misfit(compiled, self.known if isinstance(self.basis, Plan) else None)
            row["key_bits"], text = self._length(task, compiled, certificate is not None)
        except (InputError, SolveError) as error:
            is_misread = isinstance(error, InputError) and not isinstance(error, ImpossibleData)
            row |= {"failure": " ".join(str(error).split()), "is_misread": is_misread}
            if certificate is not None:  # one of an earlier call would pass for this block's
                certificate.unlink(missing_ok=True)
            return row
        if certificate is not None:
            write_text(certificate, text)
        return row

    def _length(self, task: Task, compiled: Compiled, is_saved: bool) -> tuple[int | None, str]:
        """The bits of key, and the certificate if it is to be saved."""
        if isinstance(self.basis, Unplanned):
            point = fitted_point(task, compiled)
            proof = point.prove()
            text = (
                certificate_text(point.compiled, proof.best.dual, proof.claim) if is_saved else ""
            )
            return proof.claim.key_bits, text
        problem = compiled.problem
        assert isinstance(problem, LengthProblem)
        if not self.weights:
            with rejecting("the plan"):
                weights = plan_weights(problem.program, self.basis.dual)
            self.weights = tuple(weight.str(150) for weight in weights)
        claim = proven_length(problem, list(map(arb, self.weights)))
        text = certificate_text(compiled, self.basis.dual, claim) if is_saved else ""
        return claim.key_bits, text


def _observed(compiled: Compiled) -> BlockRow:
    """What a block's counts show. Its loss is that of the kept rounds, for each photon sent."""
    problem, devices = compiled.problem, compiled.statement.devices
    assert isinstance(problem, LengthProblem)
    run, kept = problem.run, float(problem.correction.p_pass)
    chances: dict[int, float] = {}
    for rounds in (rounds for rounds in problem.classes if rounds.groups):
        for (pulse, _), chance in rounds.coefficients.items():
            chances[pulse] = max(chances.get(pulse, 0.0), float(chance))
    photons = sum(
        chance * math.prod(1 if x.mean is None else float(x.mean) for x in devices.pulses[i].lights)
        for i, chance in chances.items()
    )
    has_kept = kept > 0 and photons > 0
    return {
        "pulses": run.pulses,
        "kept": round(run.pulses * kept),
        "qber": float(problem.correction.errors) / kept if has_kept else None,
        "loss_db": round(10 * math.log10(photons / kept), 3) if has_kept else None,
        "leaked": math.ceil(float(problem.leaked)),
        "is_open_ended": run.open_ended,
        "is_below_shannon": run.leaked is not None and run.leaked < problem.shannon_limit,
    }


@precise
def _rows(prover: _Prover, batch: Sequence[tuple[Block, Path | None]]) -> list[BlockRow]:
    with one_thread(), neighbours():
        return [prover.row(block, certificate) for block, certificate in batch]


def lengths_of_blocks(
    basis: Plan | Unplanned,
    blocks: Sequence[Block],
    certificates: str | os.PathLike[str] | None,
    jobs: int | None,
    progress: bool,
) -> "pandas.DataFrame":
    """A row for each block. The totals, premises and notes are in `attrs`."""
    import pandas

    work = list(zip(blocks, _certificate_paths(blocks, certificates), strict=True))
    prover, rows = _Prover(basis), list[BlockRow]()
    # Go on alone until one block has a length. By then the plan's weights are proven.
    while len(rows) < min(len(work), _UNPLANNED_BATCH) and all(row["failure"] for row in rows):
        rows += _rows(prover, [work[len(rows)]])
    size = _PLANNED_BATCH if isinstance(basis, Plan) else _UNPLANNED_BATCH
    batches = [work[start : start + size] for start in range(len(rows), len(work), size)]
    calls = [(_Prover(basis, prover.weights), batch) for batch in batches]
    rows += counted_in_parallel(_rows, calls, jobs, progress, "block")
    if all(row.get("is_misread") for row in rows):  # the options are at fault, and no block is
        raise InputError(rows[0]["failure"])
    are_numbers = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", block.label) for block in blocks)
    for row, block in zip(rows, blocks, strict=True):
        row["block"] = int(block.label) if are_numbers else block.label
    whole = dict.fromkeys(("pulses", "kept", "leaked"), "Int64")
    frame = pandas.DataFrame(rows, columns=list(COLUMNS), dtype=object).astype(
        {"key_bits": int, "qber": float, "loss_db": float, "failure": str, **whole}
    )
    frame["block"] = frame["block"].astype(int if are_numbers else str)
    _describe(frame, prover, blocks, rows)
    return frame


def _certificate_paths(
    blocks: Sequence[Block], folder: str | os.PathLike[str] | None
) -> list[Path | None]:
    """Files are named after the blocks, or else numbered if a label is unfit for a file's name."""
    if folder is None:
        return [None] * len(blocks)
    if Path(folder).suffix.lower() == ".json":
        raise InputError(f"each block has its own certificate, so give a folder, and not {folder}")
    try:
        Path(folder).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    names = [block.label for block in blocks]
    are_plain = all(re.fullmatch(r"[\w.-]{1,60}", name, re.ASCII) for name in names)
    if not are_plain or len({name.casefold() for name in names}) < len(names):
        names = [f"number-{number}" for number in range(1, len(names) + 1)]
    check_writable(Path(folder) / f"block-{names[0]}.json")
    return [Path(folder) / f"block-{name}.json" for name in names]


def _describe(
    frame: "pandas.DataFrame", prover: _Prover, blocks: Sequence[Block], rows: Sequence[BlockRow]
) -> None:
    """Attach the totals, and the premises and notes of one block that stands for all."""
    counted = [(block, row) for block, row in zip(blocks, rows, strict=True) if row["pulses"]]
    about: dict[str, Any] = {"key_bits": sum(row["key_bits"] for row in rows)}
    about |= {"secrecy": 0.0, "correctness": 0.0, "planned": isinstance(prover.basis, Plan)}
    about |= {"estimate": False, "protocol": "", "parameters": {}, "assumptions": ()}
    notes, premises, task = list(_on_blocks(rows)), list[Premise](), None
    if counted:
        block, _ = min(counted, key=lambda pair: bool(pair[1]["failure"]))
        task, compiled, more = prover.compiled(block)
        run, parameters = compiled.statement.run, compiled.setup.values.reported()
        assert run is not None
        for name in ("secrecy", "correctness"):
            about[name] = float(Decimal(repr(float(getattr(run, name)))) * len(rows))
        varying = {*task.optimised, *map(task.values.option_name, block.form.columns_of_run)}
        if compiled.request.sample_is_counted:
            varying.add(task.values.option_name("sample"))
        if len({row["pulses"] for _, row in counted}) > 1:
            varying.add(task.values.option_name("pulses"))
        scope = f"The premises hold for each block. Their numbers are block {block.label}'s."
        premises = [
            _EACH_BLOCK,
            Premise(Topic.RUN, scope, "all this for each block"),
            *all_premises(compiled),
        ]
        about |= {
            "estimate": run.leaked is None,
            "protocol": compiled.request.protocol.name,
            "parameters": {name: v for name, v in parameters.items() if name not in varying},
            "assumptions": tuple(map(str, premises)),
        }
        if (clock_rate := compiled.request.clock_rate) is not None:
            frame["bits_per_second"] = (
                frame["key_bits"] / frame["pulses"].astype(float) * clock_rate
            )
            pulses = sum(row["pulses"] for _, row in counted)
            about["bits_per_second"] = about["key_bits"] / pulses * clock_rate
        notes += [*more, *notes_on(compiled)]
        notes += [Note(Topic.SOURCE, t) for t in intensities_in_words(compiled.statement.devices)]
        if isinstance(prover.basis, Plan):
            made = fingerprint(prover.basis.content)
            notes.append(Note(Topic.RUN, f"The plan's fingerprint is {made}."))
    frame.attrs.update(about, notes=tuple(map(str, notes)))
    keep_for_reports(frame, task, premises, notes)


def _on_blocks(rows: Sequence[BlockRow]) -> Iterator[Note]:
    """Warnings that no single block would show."""
    sizes = {row["pulses"] for row in rows if row["pulses"]}
    if len(sizes) > 1 and not all(row.get("is_open_ended", True) for row in rows):
        text = (
            "the blocks differ in their number of pulses. Unless each number was fixed before its "
            "block began, these lengths are too long: add --open-ended."
        )
        yield Note(Topic.RUN, text, is_warning=True)
    if low := [str(row["block"]) for row in rows if row.get("is_below_shannon")]:
        text = (
            f"leaked is below the Shannon limit in {len(low)} of the blocks, the first of which is "
            f"{low[0]}. Check that it is in bits, and counts everything."
        )
        yield Note(Topic.RUN, text, is_warning=True)
