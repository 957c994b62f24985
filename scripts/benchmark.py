"""Measure speed, memory and accuracy, and write them to a page: PAGE [SECTION...].

With sections named, as the functions below are, only those are measured. If QKDRATE_EARLIER, in
the environment, names the `qkdrate` executable of an earlier release, its searches are timed too.
"""

import math
import os
import platform
import sys
import tempfile
import textwrap
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import benchmark_points as points
import benchmark_processes as processes
import qkdrate
import simulated_log
from benchmark_points import ALONE, OURS, PRINTED, Timing
from qkdrate.files.atomic import write_text
from qkdrate.reports import plots
from qkdrate.solver.bracket import one_thread

OUTSIDE = processes.ROOT.parent / "shared/outside/qrep-structure"
TABLETOP_COUNTS = OUTSIDE.parent / "drone-qkd/tabletop-counts.csv"
TOO_SLOW = "DMCV_08_60_05_35.mat"
"""QICS takes over a minute on it."""
BASELINES = {"conic": "QICS", "phase-error": "cvxpy with Clarabel"}
SWEEP = 200


def table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def introduction() -> Iterator[str]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "qics", "cvxpy", "clarabel")
    )
    yield "# Benchmark"
    yield (
        "`./run snakemake benchmark` measures everything on this page and writes it. The machine: "
        f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}, Python "
        f"{platform.python_version()}, {packages}. On shared cores, times vary from run to run far "
        "more than their ratios do. A command's time is its wall time on all cores, and its memory "
        "the peak of its largest process."
    )


def single_points(picture: Path) -> Iterator[str]:
    first, last = points.DISTANCES[0], points.DISTANCES[-1]
    yield "## One point"
    yield (
        f"The mean time of a point from {first} to {last} km, at δ = 0.14 and for MDI α = 0.1, in "
        "one process, on one thread, after warm-up, as the best of several runs. It includes "
        "setting the problem up, and for our two columns the proof. Along a curve, a solve starts "
        "from its neighbour's; alone, it is a call of `rate`. The printed programs are those of "
        "`scripts/printed_programs.py`, facially reduced, with each solver's defaults. Beside each "
        "time is the worst relative error, against a proven bound from a solve 100 times tighter. "
        "+ is the unsafe side."
    )
    measured = {}
    for method, baseline in BASELINES.items():
        measured[method] = timings = [points.time_curve(case, method) for case in points.CASES]
        gains = [by_way[PRINTED].seconds / by_way[OURS].seconds for by_way in timings]
        rows = [
            [
                f"{case.protocol}, ε = {case.epsilon:g}",
                *(f"{1e3 * way.seconds:.1f} ms, {way.worst:+.0e}" for way in by_way.values()),
                f"{gain:.1f}×",
            ]
            for case, by_way, gain in zip(points.CASES, timings, gains, strict=True)
        ]
        rows.append(["Geometric mean", "", "", "", f"**{geometric_mean(gains):.1f}×**"])
        yield f"### The {method} method"
        yield table(["Point", OURS, ALONE, f"{baseline}, printed", "Gain along a curve"], rows)
    draw(measured, picture)
    yield f"![Error against time]({picture.name})"


def draw(measured: dict[str, list[dict[str, Timing]]], picture: Path) -> None:
    with plots.canvas(7.5, 3.5) as figure:
        panels = figure.subplots(1, 2, sharex=True, sharey=True, squeeze=False)[0]
        for axes, (method, timings) in zip(panels, measured.items(), strict=True):
            for way, marker in ((OURS, "o"), (PRINTED, "s")):
                pairs = [
                    (1e3 * by_way[way].seconds, max(abs(error), 1e-12))
                    for by_way in timings
                    for error in by_way[way].errors
                ]
                label = "qkdrate" if way == OURS else way
                axes.loglog(*zip(*pairs, strict=True), marker, ms=4, label=label)
            axes.set(title=method, xlabel="Time for one point (ms)")
            axes.grid(True)
        panels[0].set_ylabel("Relative error of the rate")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
        plots.save(figure, picture)


def searches() -> Iterator[str]:
    decoys = "rate bb84 --distance 50 --noise 0.02 --pulses 1e10 --intensities 0.5,0.1,0"
    commands = [
        decoys,
        f"{decoys} --epsilon 1e-6 --optimise intensities",
        "rate mdi --distance 50 --pulses 1e10",
        "rate mdi-bb84 --distance 50 --pulses 1e12 --intensities 0.4,0.05,0",
        "limit bb84 distance --pulses 1e9 --intensities 0.5,0.1,0",
        f"{decoys} --report report.html",
    ]
    earlier, costs = processes.earlier_release(), {}
    for command in commands:
        before = earlier and processes.measure(command.split(), program=earlier)
        costs[f"`qkdrate {command}`"] = processes.qkdrate(command), before
    before = earlier and processes.earlier_figures(earlier)
    costs["`snakemake figures` from nothing"] = processes.snakemake("figures"), before
    yield "## Searches"
    yield (
        "Commands that optimise all that is not set, with the proof."
        + (" Each is run straight after the same command of an earlier release." if earlier else "")
    )
    rows = []
    for name, (now, before) in costs.items():
        rows.append([name, f"{now.seconds:.1f} s", f"{now.megabytes:.0f} MB"])
        if before:
            rows[-1] += [f"{before.seconds:.1f} s", f"{before.seconds / now.seconds:.1f}×"]
    yield table(["Command", "Time", "Memory", *(["Earlier", "Gain"] if earlier else [])], rows)


def source_with_memory() -> Iterator[str]:
    run: dict[str, Any] = {"distance": 50, "noise": 0.02, "pulses": 1e10, "epsilon": 1e-7}
    run |= {"intensities": (0.5, 0.1, 0), "intensity_probabilities": (0.8, 0.15, 0.05)}
    run |= {"pz": 0.9, "sample": 0}
    memory: dict[str, Any] = {"correlations": (1e-7, 1e-9), "intensity_correlations": (0.01, 0.001)}
    plain = points.time_rate("bb84", 3, epsilon_covers="intensity", **run)
    runs = {
        "No memory, and ε covers the intensity": plain,
        "Two lags of settings and intensities": points.time_rate("bb84", 3, **memory, **run),
        "The same with a decay of 0.1": points.time_rate(
            "bb84", 3, correlation_decay=0.1, **memory, **run
        ),
    }
    yield "## A source with memory"
    yield ("The finite key of decoy BB84 at 50 km, with ε = 1e-7 and only β optimised.")
    yield table(
        ["Source", "Time", "Ratio", "Solves", "Bits per pulse"],
        (
            [name, f"{s:.2f} s", f"{s / plain[0]:.2f}", solves, f"{rate:.4e}"]
            for name, (s, solves, rate) in runs.items()
        ),
    )


def accuracy() -> Iterator[str]:
    widths = points.widths(SWEEP)
    ours, brent = points.solves_per_search()
    yield "## Accuracy, and the search for α"
    yield (
        f"At {SWEEP:,} random BB84 and MDI points, `upper − lower` exceeded "
        f"1e-7 · |rate| + 1e-8 · p_pass {sum(width > 1 for width in widths)} times. As a fraction "
        f"of that, its median was {median(widths):.2g} and its largest value {max(widths):.2f}. "
        "The points have ε = 0 or from 1e-15 to 1, δ up to 0.5, dark counts 0 or from 1e-12 to "
        "1e-3, α from 0.01 to 1, and up to 400 km."
    )
    yield (
        f"Along an MDI curve the search for α takes {ours:.1f} solves a point. SciPy's bounded "
        f"Brent method takes {brent:.1f}, when it is given the paper's range of α."
    )


def whole_processes() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "proof.json"
        qkdrate.rate("mdi", distance=100, epsilon=1e-6, delta=0.14).save_certificate(path)
        proof = {path.name: path.read_text()}
    curve = "curve mdi --delta 0.14 --epsilon 1e-6 --output out --distances 0:145:"
    decoys = "rate bb84 --distance 50 --noise 0.02 --intensities 0.5,0.1,0"
    ranges = f"{decoys} --efficiency-error 0.03 --dark-count-range 5e-7,2e-6"
    relay = "rate mdi-bb84 --distance 50 --rotation 0.1 --intensities 0.4,0.05,0"
    phase = f"{decoys} --phase-randomness 0.99"
    everything = (
        f"{ranges} --phase-randomness 0.99 --epsilon 1e-6 --pulses 1e10 --pz 0.9 --sample 0 "
        "--intensity-probabilities 0.8,0.15,0.05"
    )
    twin = "rate twin-field --distance 100 --noise 0.02 --dark-count 1e-8"
    costs = {
        "`qkdrate rate bb84`, median of 3": processes.qkdrate("rate bb84", 3),
        "The same with three intensities, median of 3": processes.qkdrate(decoys, 3),
        "The same with both ranges of detectors, median of 3": processes.qkdrate(ranges, 3),
        "Three intensities and Q = 0.99, median of 3": processes.qkdrate(phase, 3),
        "Q = 0.99 and ε = 1e-6": processes.qkdrate(phase + " --epsilon 1e-6"),
        "A finite key with Q, ε and both ranges, at fixed probabilities": processes.qkdrate(
            everything
        ),
        "`qkdrate rate twin-field`, α = 0.15, median of 3": processes.qkdrate(
            twin + " --alpha 0.15", 3
        ),
        "The same with ε = 1e-7": processes.qkdrate(twin + " --alpha 0.15 --epsilon 1e-7"),
        "The same with ε = 0 and α optimised": processes.qkdrate(twin),
        "`qkdrate rate mdi-bb84`, with three intensities": processes.qkdrate(relay),
        "The same with ε = 1e-6": processes.qkdrate(relay + " --epsilon 1e-6"),
        "`qkdrate verify`, MDI with ε > 0, median of 3": processes.qkdrate(
            "verify proof.json", 3, proof
        ),
        "`qkdrate curve`, MDI with ε > 0, 30 points": processes.qkdrate(curve + "5"),
        "`snakemake scans`, BB84 with ε > 0, 200 points": processes.scan(200),
    }
    if TABLETOP_COUNTS.exists():
        files = {
            "run.toml": (processes.ROOT / "examples/tabletop-ranges.toml").read_text(),
            "counts.csv": TABLETOP_COUNTS.read_text(),
        }
        costs["`qkdrate length`, the table-top run with ranges"] = processes.qkdrate(
            "length run.toml --data counts.csv", files=files
        )
    rows = [[name, f"{s:.2f} s", f"{m:.0f} MB"] for name, (s, m) in costs.items()]
    seconds = processes.first_run()
    first = "not measured: it failed here" if seconds is None else f"{seconds:.0f} s"
    yield "## Whole processes"
    yield table(
        ["Command", "Time", "Memory"], [*rows, ["The first `./run`, with no cache", first, ""]]
    )


def blocks() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "plan.json"
        processes.measure(["-m", "qkdrate", *simulated_log.PLAN.split(), "--certificate", path])
        plan = {path.name: path.read_text()}
    rows = []
    for count in (1000, 10_000):
        files = plan | {"log.csv": simulated_log.log_text(count)}
        command = "length plan.json --data log.csv --blocks block --output keys.csv"
        seconds, memory = processes.qkdrate(command, files=files)
        rows.append([f"{count:,}", f"{seconds:.0f} s", f"{memory:.0f} MB"])
    yield "## Blocks"
    yield (
        "`qkdrate length --blocks` with a plan, on a [log](guides/service.md) of open-ended "
        "blocks of decoy BB84 whose loss and errors drift. "
        "The fit of each block is tested."
    )
    yield table(["Blocks", "Time", "Memory"], rows)


def dimensions() -> Iterator[str]:
    costs = {(d, e): processes.qudit(d, e) for d, e in ((6, 0), (8, 0), (8, 1e-5))}
    seconds, entropy = points.time_qudit_in_qics(6, 0.1)
    yield "## High dimensions"
    yield (
        "One proven rate of BB84 with two bases and noise 0.1, from a protocol file, as a whole "
        "process on all cores."
    )
    yield table(
        ["Dimension", "ε", "Time", "Memory"],
        ([d, f"{e:g}", f"{s:.1f} s", f"{m:.0f} MB"] for (d, e), (s, m) in costs.items()),
    )
    yield (
        f"On a model of the first row that is made by hand, QICS takes {seconds:.1f} s for the "
        f"solve alone, warm and on one thread: {seconds / costs[6, 0].seconds:.1f} times as "
        f"long. It finds H(A|E) = {entropy:.7f} bits, with no proof."
    )


def growth() -> Iterator[str]:
    kinds = {
        "ε = 0, complex": (0, "complex"),
        "ε > 0, real": (1e-6, "real"),
        "ε > 0, complex": (1e-6, "complex"),
    }
    rows = []
    for states in (10, 20, 30):
        costs = (processes.growth(states, *kind) for kind in kinds.values())
        rows.append([states, *(f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in costs)])
    yield "## Many states"
    yield (
        "One proven rate for qubit states and BB84's receiver, as a whole process. With ε = 0 the "
        "program has the size of the states' span. With ε > 0 each state adds a dimension, so that "
        "time tends to n⁶ and memory to n⁴."
    )
    yield table(["States", *kinds], rows)


def outside_programs() -> Iterator[str]:
    rows = []
    for path in sorted(set(OUTSIDE.glob("*.mat")) - {OUTSIDE / TOO_SLOW}):
        runs = points.time_matrices(path).values()
        nats = ((t, bound.lower * math.log(2), bound.upper * math.log(2)) for t, bound in runs)
        rows.append(
            [path.stem, *(f"{t:.1f} s, [{low:.10g}, {high:.10g}]" for t, low, high in nats)]
        )
    yield "## Programs from other tools"
    yield (
        "`qkdrate solve` on the files of He, Saunderson and Fawzi ([matrices](matrices.md)), once "
        "each, in a warm process, with the proof. The brackets are in nats, rounded to the "
        "nearest digit."
    )
    yield table(["File", "native", "QICS"], rows) if rows else "The files were not present."


if __name__ == "__main__":
    page = Path(sys.argv[1])
    sections = [
        single_points(page.with_suffix(".png")),
        searches(),
        source_with_memory(),
        accuracy(),
        whole_processes(),
        blocks(),
        dimensions(),
        growth(),
        outside_programs(),
    ]
    if names := sys.argv[2:]:
        sections = [section for section in sections if getattr(section, "__name__", "") in names]
    paragraphs = []
    with one_thread():
        for section in [introduction(), *sections]:
            for paragraph in section:
                print(paragraph, end="\n\n", file=sys.stderr, flush=True)
                is_prose = not paragraph.startswith("|")
                paragraphs.append(
                    textwrap.fill(paragraph, 100, break_on_hyphens=False) if is_prose else paragraph
                )
    write_text(page, "\n\n".join(paragraphs) + "\n")
