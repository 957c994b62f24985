"""The paper's figures, their certificates, the scans and the benchmark. See docs/workflow.md."""

import os
import sys
import time
from pathlib import Path

from snakemake.exceptions import WorkflowError

# The checkout's own library is the one that is fingerprinted, so it is the one that must run.
ROOT = Path(workflow.basedir)
sys.path.insert(0, str(ROOT / "lib"))
os.environ["PYTHONPATH"] = os.pathsep.join([str(ROOT / "lib"), *filter(None, [os.getenv("PYTHONPATH")])])
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from qkdrate.core.errors import InputError, unknown
from qkdrate.reproduce.workflow import fingerprints
from qkdrate.reproduce.workflow import paths
from qkdrate.reproduce.workflow import scans
from qkdrate.reproduce.workflow import tables
from qkdrate.reproduce.workflow.config import all_curves, load_figures, load_scans
from qkdrate.reproduce.workflow.runner import run_script

DEFAULTS = {
    "engine": None,
    "figures": ROOT / "config/figures.toml",
    "scans": ROOT / "config/scans.toml",
    "published": None,
    "tolerance": 0.01,
}
OPTIONS = DEFAULTS | config
try:
    for key in config.keys() - DEFAULTS.keys():
        raise unknown("--config key", key, DEFAULTS)
    FIGURES = load_figures(OPTIONS["figures"], OPTIONS["engine"])
    SCANS = load_scans(OPTIONS["scans"], OPTIONS["engine"])
except InputError as error:
    raise WorkflowError(str(error)) from None
CURVES = all_curves(FIGURES)


def script(name, source=None):
    """The start of a command line: the script, and the config file that it reads."""
    words = [ROOT / "scripts" / f"{name}.py"]
    if source:
        words += [f"--config={OPTIONS[source]}", f"--engine={OPTIONS['engine'] or ''}"]
    return [str(word) for word in words]


def rerun_unless(is_current, name):
    """Inputs that make a stale job run: a marker file that has just been written."""
    # A cluster's node reads this file again, and must not touch the marker. `remote_exec` and
    # `dag_settings` are undocumented, so tests/reproduce/test_workflow.py watches them.
    if is_current or workflow.remote_exec:
        return []
    marker = Path("build/stale") / name
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.write_text(str(time.time_ns()))
    return [str(marker)]


def table_input(path, is_current, log):
    """A table as a job's input. Its date is ignored if it is current and came with the clone."""
    return ancient(str(path)) if is_current and not Path(log).exists() else str(path)


wildcard_constraints:
    curve="|".join(CURVES) or "-",
    figure="|".join(FIGURES) or "-",
    scan="|".join(SCANS) or "-",
    job=r"\d+",


def tables_to_prove(_):
    """Tables that came with the checkout are proven once more, on this machine."""
    if workflow.dag_settings.forceall:
        return []
    current = [name for name, curve in CURVES.items() if tables.is_current(curve)]
    return [f"build/verified/{name}" for name in current if not tables.is_proven_here(name)]


localrules:
    figures,
    extensions,
    verify,
    compare,
    benchmark,


rule figures:
    input:
        [path for name in FIGURES for path in paths.pictures(paths.FIGURES, name)],
        [path for name in CURVES for path in paths.table_files(name)],
        tables_to_prove,
    run:
        count = sum(len(tables.read_points(name)) for name in CURVES)
        print(f"All {count} points of {len(CURVES)} curves are proven, and up to date.")
        print(f"Tables:  {paths.TABLES.resolve()}")
        for name in FIGURES:
            print(f"Figure:  {paths.pictures(paths.FIGURES, name)[0].resolve()} and .png")


rule extensions:
    threads: os.cpu_count() or 1
    params:
        figures=[sys.executable, "-m", "snakemake", "figures", f"--snakefile={ROOT / 'Snakefile'}"],
        config=f"figures={ROOT / 'config/extensions.toml'}",
        compare=[sys.executable, *script("compare_with_lim")],
    shell:
        "{params.figures:q} --cores {threads} --directory extensions --config {params.config:q} && "
        "{params.compare:q} extensions"


def curve_priority(wildcards):
    """Slow curves first, and a figure's together, so that no core is left idle at the end."""
    in_order = sorted(CURVES, key=lambda name: not CURVES[name].task.optimised)
    return -in_order.index(wildcards.curve)


rule compute_curve:
    input:
        lambda w: rerun_unless(tables.is_current(CURVES[w.curve]), f"curve-{w.curve}"),
    output:
        [update(str(path)) for path in paths.table_files("{curve}")],
    log:
        "logs/curves/{curve}.log",
    priority: curve_priority
    params:
        run=script("compute_curve", "figures"),
    run:
        run_script([*params.run, wildcards.curve], log[0])


def figure_inputs(wildcards):
    figure = FIGURES[wildcards.figure]
    pictures = paths.pictures(paths.FIGURES, figure.name)
    is_drawn = pictures[0].exists() and fingerprints.is_drawn(pictures, fingerprints.of_figure(figure))
    return rerun_unless(is_drawn, f"figure-{figure.name}") + [
        table_input(paths.TABLES / c.name, tables.is_current(c), f"logs/curves/{c.name}.log")
        for c in figure.curves
    ]


rule draw_figure:
    input:
        figure_inputs,
    output:
        [update(str(path)) for path in paths.pictures(paths.FIGURES, "{figure}")],
    log:
        "logs/figures/{figure}.log",
    priority: 1
    params:
        run=script("draw_figure", "figures"),
    run:
        run_script([*params.run, wildcards.figure], log[0])


rule verify:
    input:
        expand("build/verified/{curve}", curve=CURVES),
    run:
        count = sum(int(Path(path).read_text()) for path in input)
        print(f"All {count} points of {len(input)} tables are proven. See certificates/.")


rule certify_curve:
    input:
        "plot_data/{curve}",
    output:
        temp("build/verified/{curve}"),
    log:
        "logs/certificates/{curve}.log",
    params:
        run=script("certify_curve", "figures"),
    run:
        Path(output[0]).write_text(run_script([*params.run, wildcards.curve], log[0]))


if OPTIONS["published"] is None:

    rule compare:
        input:
            [path for name in CURVES for path in paths.table_files(name)],
        params:
            run=script("check_statements"),
        shell:
            "{sys.executable:q} {params.run:q} docs/paper-statements.md"

else:

    rule compare:
        threads: os.cpu_count() or 1
        params:
            run=[sys.executable, "-m", "qkdrate", "compare", f"--tolerance={OPTIONS['tolerance']}"],
            folder=lambda _: str(OPTIONS["published"]),
        shell:
            "{params.run:q} --jobs {threads} --plot comparison.png -- {params.folder:q}"


rule scans:
    input:
        [path for name in SCANS for path in paths.pictures(paths.SCANS, name)],
        [path for name in SCANS for path in paths.scan_files(name)],


rule compute_scan_part:
    output:
        "build/scans/{scan}/{fingerprint}/{job}.csv",
    log:
        "logs/scans/{scan}/{fingerprint}/{job}.log",
    params:
        run=script("compute_scan_part", "scans"),
    run:
        run_script([*params.run, wildcards.scan, wildcards.job], log[0])


def scan_parts(wildcards):
    scan = SCANS[wildcards.scan]
    stale = rerun_unless(scans.is_current(scan), f"scan-{scan.name}")
    return stale + scans.part_files(scan)


rule gather_scan:
    input:
        scan_parts,
    output:
        [update(str(path)) for path in paths.scan_files("{scan}")],
    log:
        "logs/scans/{scan}.log",
    params:
        run=script("gather_scan", "scans"),
    run:
        run_script([*params.run, wildcards.scan], log[0])
        print(Path(log[0]).read_text(encoding="utf-8"), end="")


def scan_picture_inputs(wildcards):
    scan = SCANS[wildcards.scan]
    table, _ = paths.scan_files(scan.name)
    is_drawn = fingerprints.is_drawn(paths.pictures(paths.SCANS, scan.name), fingerprints.of_scan_picture(scan))
    current = table_input(table, scans.is_current(scan), f"logs/scans/{scan.name}.log")
    return rerun_unless(is_drawn, f"picture-{scan.name}") + [current]


rule draw_scan:
    input:
        scan_picture_inputs,
    output:
        [update(str(path)) for path in paths.pictures(paths.SCANS, "{scan}")],
    log:
        "logs/scans/{scan}.picture.log",
    params:
        run=script("draw_scan", "scans"),
    run:
        run_script([*params.run, wildcards.scan], log[0])


rule benchmark:
    threads: os.cpu_count() or 1  # so that nothing runs beside it
    params:
        run=script("benchmark"),
    shell:
        "{sys.executable:q} {params.run:q} docs/benchmark.md"
