import os
import shlex
from collections import Counter
from pathlib import Path

import pytest
from flint import ctx
from hypothesis import settings

from qkdrate.cli.main import main
from qkdrate.core.kernel.balls import PRECISION

# The tests already run on every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run every test, as .ci/run does")


def pytest_report_header(config):
    if not config.getoption("exhaustive"):
        return "Long runs and most cases of long sweeps are left out. --exhaustive adds them."
    return None


def pytest_collection_modifyitems(config, items):
    """Without --exhaustive, a test that is so marked keeps only `every` nth case, or none."""
    if config.getoption("exhaustive"):
        return
    cases_seen, kept, left_out = Counter(), [], []
    for item in items:
        marker = item.get_closest_marker("exhaustive")
        every = marker.kwargs.get("every") if marker else 1
        (kept if every and cases_seen[item.function] % every == 0 else left_out).append(item)
        cases_seen[item.function] += 1
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture
def precise():
    """The working precision, for tests that call below the public interface."""
    with ctx.workprec(PRECISION):
        yield


@pytest.fixture
def even_shares(monkeypatch):
    """With no plan, every table gets the same share of the secrecy, as the references assume."""
    monkeypatch.setattr("qkdrate.compiler.compile.HARMONIC_TERMS", 0)


@pytest.fixture
def outside():
    """Other people's files, which are not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "outside"
    if not folder.is_dir():
        pytest.skip("../shared/outside is absent")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        status = main([*shlex.split(line), *map(str, more)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def solver_settings(monkeypatch):
    """Change some of the native engine's settings for one test, and return them all."""
    from dataclasses import replace

    from qkdrate.solver.engines.native import interior_point

    def change(**changes):
        settings = replace(interior_point.DEFAULT_SETTINGS, **changes)
        monkeypatch.setattr(interior_point, "DEFAULT_SETTINGS", settings)
        return settings

    return change
