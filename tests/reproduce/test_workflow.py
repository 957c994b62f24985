"""Snakemake itself, on a copy of the checkout with short curves."""

import contextlib
import re
import shutil
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

import qkdrate
from helpers import ENVIRONMENT, ROOT, SAMPLES, python
from qkdrate.reports import plots
from qkdrate.reproduce.workflow import tables
from qkdrate.reproduce.workflow.config import load_curves, load_figures, load_scans

FIGURES = """version = 1
[one]
protocol = "bb84"
floor = 1e-3
max_distance = 10
curves.a = { epsilon = 1e-6, colour = "blue" }
curves.b = { epsilon = 1e-6, colour = "blue", method = "phase-error" }
[two]
protocol = "bb84"
floor = 1e-3
max_distance = 5
curves.c = { colour = "teal" }
"""


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "a checkout"
    for name in ("lib", "scripts", "profiles", "config"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "Snakefile", folder)
    shutil.copy(SAMPLES / "workflow-v1/scans.toml", folder / "config")
    (folder / "config/figures.toml").write_text(FIGURES)
    return folder


def jobs(folder, *arguments):
    """The curves, figures and scan parts that Snakemake makes, or would make."""
    done = python("-m", "snakemake", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return sorted(re.findall(r"wildcards: .*(?:curve|figure|job)=(\w+)", done.stdout + done.stderr))


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def results(folder):
    files = [*folder.glob("plot_data/**/*"), *folder.glob("figures/*")]
    return {path: path.read_bytes() for path in files if path.is_file()}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_exactly_what_is_stale_is_made_again(checkout):
    assert jobs(checkout, "figures") == ["a", "b", "c", "one", "two"]
    first = results(checkout)
    # As in a fresh clone: no history, and dates that mean nothing.
    for name in (".snakemake", "logs", "build"):
        shutil.rmtree(checkout / name)
    for path in checkout.glob("plot_data/*"):
        path.touch()
    done = python("-m", "snakemake", "figures", cwd=checkout)
    assert "All 8 points of 3 curves are proven" in done.stdout
    assert str(checkout / "figures/one.pdf") in done.stdout
    assert set(re.findall(r"rule (\w+):", done.stderr)) == {"certify_curve", "figures"}
    assert len(list(checkout.glob("certificates/*/*.json"))) == 8
    assert jobs(checkout, "-f", "plot_data/c") == ["c"]
    assert jobs(checkout, "figures") == ["two"]
    assert results(checkout) == first

    config = checkout / "config/figures.toml"
    numerics = checkout / "lib/qkdrate/core/kernel/balls.py"
    edit(numerics, '"""', '# A comment.\n\n"""Other words. ')
    edit(checkout / "lib/qkdrate/cli/main.py", "\ndef ", "\nEDITED = True\ndef ")
    edit(config, "teal", "red")
    assert jobs(checkout, "figures", "-n") == ["two"]
    edit(config, "red", "teal")
    edit(config, "1e-6", "1e-5")
    edit(checkout / "plot_data/c", "e-01", "e-00")
    assert jobs(checkout, "figures", "-n") == ["a", "c", "one", "two"]
    with numerics.open("a") as file:
        file.write("EDITED = True\n")
    assert jobs(checkout, "figures", "-n") == ["a", "b", "c", "one", "two"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [([], "False False"), (["-F"], "True False"), (["--mode", "remote"], "False True")],
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_snakemake_still_has_the_undocumented_attributes_that_we_read(options, expected, tmp_path):
    """It has no documented way to tell a Snakefile of -F, or that it runs on a cluster's node."""
    read = set(re.findall(r"(?<![\w./])workflow\.([\w.]+)", (ROOT / "Snakefile").read_text()))
    assert read == {"basedir", "dag_settings.forceall", "remote_exec"}
    (tmp_path / "Snakefile").write_text(
        "def probe(_):\n"
        "    print('read:', workflow.dag_settings.forceall, workflow.remote_exec)\n"
        "    return []\n"
        "rule probe:\n"
        "    input: probe\n"
    )
    done = python("-m", "snakemake", "--dry-run", *options, cwd=tmp_path)
    assert f"read: {expected}" in done.stdout, done.stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_failed_run_keeps_the_good_table(checkout):
    jobs(checkout, "plot_data/c")
    good = results(checkout)
    edit(
        checkout / "lib/qkdrate/reproduce/workflow/tables.py",
        "    write_text(table,",
        "    1 / 0\n    write_text(table,",
    )
    assert python("-m", "snakemake", "plot_data/c", cwd=checkout).returncode != 0
    assert results(checkout) == good


@pytest.mark.slow
@pytest.mark.exhaustive
def test_other_engines_and_every_point_verified(checkout):
    jobs(checkout, "verify", "--config", "engine=cvxpy")
    certificates = sorted(checkout.glob("certificates/*/*.json"))
    assert len(certificates) == 8
    assert all(qkdrate.verify(path).lower > 0.3 for path in certificates)
    engines = [(checkout / f"plot_data/details/{name}.json").read_text() for name in "ab"]
    assert ["cvxpy" in text for text in engines] == [False, True]


def test_a_raised_table_is_not_certified(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES / "workflow-v1", tmp_path / "copy"))
    (curve,) = load_curves("figures.toml").values()
    points = tables.read_points(curve.name)
    (tmp_path / "copy/plot_data" / curve.name).write_text(f"0 {points[0][1] * (1 + 1e-6)}\n")
    with pytest.raises(qkdrate.ProofError, match=r"only .* is proven"):
        tables.certify(curve)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_killed_scan_resumes(checkout):
    edit(checkout / "config/scans.toml", "0:100:50", "0:110:10")
    edit(checkout / "config/scans.toml", "points_per_job = 5", "points_per_job = 12")
    command = [sys.executable, "-m", "snakemake", "scans", "--cores", "1"]
    run = subprocess.Popen(command, cwd=checkout, env=ENVIRONMENT, stderr=subprocess.DEVNULL)
    while len(list(checkout.glob("build/scans/*/*/[0-9].csv"))) < 2:
        assert run.poll() is None
        time.sleep(0.02)
    for process in [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    run.wait()
    finished = [path.stem for path in checkout.glob("build/scans/*/*/[0-9].csv")]
    redone = jobs(checkout, "scans")
    assert set(redone) | set(finished) == set("0123")
    assert len(set(redone) & set(finished)) <= 1  # the job that was just reporting back

    table = pd.read_csv(checkout / "scans/grid.csv")
    assert len(table) == 48
    line = table[(table["method"] == "phase-error") & (table["epsilon"] == 1e-4)]
    direct = qkdrate.curve(
        "bb84", "0:110:10", method="phase-error", epsilon=1e-4, delta=0.14, jobs=1
    )
    assert line["lower"].tolist() == direct["lower"].tolist()
    assert (checkout / "scans/grid.png").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("floor =", "flor =", "one: .*Did you mean 'floor'"),
        ("epsilon = 1e-6", "epsilon = 2", "one: a: epsilon is 2"),
        ("epsilon = 1e-6", "epsilom = 0", "Did you mean 'epsilon'"),
        ("curves.c", "curves.a", "'a' is taken"),
        ("curves.c", 'curves."../c"', "file name"),
        ('"teal"', '"tael"', "colour"),
        ('"bb84"', '"six-state"', "one: b: the phase-error method needs"),
        ("floor = 1e-3", "floor = 0", "floor is 0"),
    ],
)
def test_the_config_is_checked_on_loading(tmp_path, old, new, message):
    (tmp_path / "figures.toml").write_text(FIGURES.replace(old, new, 1))
    with pytest.raises(qkdrate.InputError, match=message):
        load_figures(tmp_path / "figures.toml")


def test_a_scan_past_the_limit_is_refused(tmp_path):
    text = (SAMPLES / "workflow-v1/scans.toml").read_text().replace("0:100:50", "0:900:0.01")
    (tmp_path / "scans.toml").write_text(text.replace("[1e-6, 1e-4]", '"0:1:0.01"'))
    with pytest.raises(qkdrate.InputError, match="limits"):
        load_scans(tmp_path / "scans.toml")


def test_a_legend_never_covers_a_curve():
    with plots.canvas() as figure:
        axes = figure.subplots()
        axes.plot([0, 1], [0, 1], label="rising")
        axes.plot([0, 1], [1, 0], label="falling")
        plots.place_legend(axes)
        figure.draw_without_rendering()
        assert axes.get_legend().get_window_extent().y0 >= axes.get_window_extent().y1
