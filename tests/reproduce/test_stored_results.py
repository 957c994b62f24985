"""The committed tables, figures and reports are current, and meet the reference."""

import re
import shutil
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import qkdrate
from helpers import REFERENCE, ROOT, SAMPLES, read_csv
from qkdrate.api.curve_points import best_values
from qkdrate.api.rate import solve_task
from qkdrate.reproduce.paper import statements
from qkdrate.reproduce.workflow import fingerprints, paths, scans, tables
from qkdrate.reproduce.workflow.config import all_curves, load_figures, load_scans

FIGURES = load_figures(ROOT / "config/figures.toml")
CURVES = all_curves(FIGURES)
REACH = {row["curve"]: float(row["km"]) for row in read_csv(REFERENCE / "reach.csv")}


@pytest.fixture(autouse=True)
def in_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


def test_nothing_committed_is_stale():
    remedy = "run: ./run snakemake figures scans compare"
    assert all(map(tables.is_current, CURVES.values())), remedy
    for name, figure in FIGURES.items():
        assert fingerprints.is_drawn(
            paths.pictures(paths.FIGURES, name), fingerprints.of_figure(figure)
        ), remedy
    for name, scan in load_scans(ROOT / "config/scans.toml").items():
        assert scans.is_current(scan), remedy
        assert fingerprints.is_drawn(
            paths.pictures(paths.SCANS, name), fingerprints.of_scan_picture(scan)
        ), remedy
    assert (ROOT / "docs/paper-statements.md").read_text(encoding="utf-8") == statements.report(), (
        remedy
    )


@pytest.mark.parametrize("name", REACH)
def test_a_table_meets_the_reference(name):
    points = tables.read_points(name)
    rates, (details, record) = dict(points), tables.read_details(name)
    assert record["key_ends_km"] == pytest.approx(REACH[name], abs=0.03)
    assert set(range(0, int(REACH[name]) + 1, 5)) <= set(rates)
    assert 0 < points[-1][1] < CURVES[name].floor
    assert all(a[0] < b[0] and 1 < a[1] / b[1] < 3 for a, b in pairwise(points))
    assert all(
        details[km]["lower"] * (1 - 1e-8) <= rate <= details[km]["lower"] for km, rate in points
    )
    for row in read_csv(REFERENCE / "curves.csv"):
        if row["curve"] == name:
            assert (
                float(row["lower"]) * (1 - 1e-5)
                <= rates[float(row["km"])]
                <= float(row["upper"]) * (1 + 5e-6)
            )


def test_the_report_says_where_a_statement_holds_only_in_part():
    verdicts = {
        line.split(" | ")[0]: line.split(" | ")[1] for line in statements.report().splitlines()[9:]
    }
    # reference/curves.csv: at 50 km and ε = 1e-3, BB84's conic rate is 22% above the other.
    assert verdicts["| BB84's two methods nearly coincide."] == "**Holds in part**"
    # reference/reach.csv: 190.4 km against 177.14 km.
    assert verdicts["| More than 10 km is gained at ε = 0, in `mdi`."] == "Holds"


@pytest.mark.slow
def test_the_stored_formats_still_open(tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLES / "workflow-v1", tmp_path / "copy")
    monkeypatch.chdir(folder)
    (curve,) = all_curves(load_figures("figures.toml")).values()
    assert tables.certify(curve) == 3
    assert tables.read_details(curve.name)[1]["version"] == 1
    assert qkdrate.compare("plot_data", jobs=1, tolerance=1e-5).agrees
    assert load_scans("scans.toml")["grid"].size == 12


EXTENSIONS = all_curves(load_figures(ROOT / "config/extensions.toml"))


@pytest.mark.parametrize("name", EXTENSIONS)
@pytest.mark.slow
@pytest.mark.exhaustive(every=6)
def test_a_point_of_each_extension_is_proven_again(name, monkeypatch):
    """They take too long to compute after each change, so they need only still be true."""
    monkeypatch.chdir(ROOT / "extensions")
    task, (details, _) = EXTENSIONS[name].task, tables.read_details(name)
    km, rate = min(tables.read_points(name), key=lambda point: abs(point[0] - 50))
    result = solve_task(task.at({"distance": km, **best_values(task, details[km])}))
    assert result.lower == pytest.approx(rate, rel=1e-6)


def test_the_docs_quote_the_stored_comparison_with_lim_et_al():
    stored = pd.read_csv(ROOT / "extensions/lim.csv").set_index(["pulses", "distance"])
    assert (stored["lim"] <= stored["unplanned"]).all()
    page = (ROOT / "docs/finite-key.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| (1e\d+) \| (\d+) km \| (\S+) \| (\S+) \| (\S+) \|$", page)
    assert len(rows) == 3
    for pulses, km, *quoted in np.array(rows, dtype=float):
        assert stored.loc[pulses, km].tolist() == pytest.approx(quoted, rel=0.03)
