"""The examples, the pins, the wheel and the public surface."""

import argparse
import ast
import doctest
import importlib.metadata
import inspect
import re
import runpy
import sys
import tomllib
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import qkdrate
from helpers import ENVIRONMENT, ROOT, SAMPLES, TABLES, python
from qkdrate.api.scan_values import scan_values
from qkdrate.cli.arguments import build_parser

TESTED_APART = ("second_checker", "real_devices")


@pytest.mark.parametrize(
    "script",
    [path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem not in TESTED_APART],
    ids=lambda path: path.name,
)
@pytest.mark.slow
@pytest.mark.exhaustive(every=4)
def test_an_example_runs_and_draws_its_plot(script, tmp_path, monkeypatch, capsys):
    """Each curve is cut to two points, and each reach to 40 km, since all would take minutes."""
    curve = qkdrate.curve

    def short_curve(protocol, distances=None, *, scan=None, **options):
        axes = {
            name: scan_values(name, values)[:2]
            for name, values in (scan or {"distance": distances}).items()
        }
        table = curve(protocol, scan=axes, **options)
        assert table["rate"][0] > 0 and not table["failure"].any()
        return table

    def short_reach(*_, **options):
        return SimpleNamespace(value=40)

    monkeypatch.setattr(qkdrate, "curve", short_curve)
    monkeypatch.setattr(qkdrate, "limit", short_reach)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(script, run_name="__main__")
    assert capsys.readouterr().err == ""
    assert (tmp_path / f"{script.stem}.png").exists()
    assert script.with_suffix(".png").exists()


@pytest.mark.slow
def test_the_figure_of_real_devices_loses_key_at_each_step():
    """Without the phase's step, which takes seconds a point."""
    example = runpy.run_path(ROOT / "examples/real_devices.py")
    steps = {name: step for name, step in example["STEPS"].items() if "phase_memory" not in step}
    shares = [line.get_ydata()[0] for line in example["draw"](steps, [150]).axes[1].lines]
    assert 1 == shares[0] > shares[1] > shares[2] > shares[3] > 0


def test_the_environment_is_in_step_with_the_pins():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    wanted = [Requirement(line) for line in project["dependencies"] + extras]
    pins = dict(re.findall(r"(?m)^([\w.-]+)==(\S+)", (ROOT / "requirements.txt").read_text()))
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert sorted(pip["pip"]) == sorted(
        {"--editable .", *(f"{r.name}=={pins[r.name]}" for r in wanted)}
    )
    assert all(pins[requirement.name] in requirement.specifier for requirement in wanted)
    assert project["requires-python"] == conda[0].replace("python=", ">=")


def test_the_pins_for_users_are_complete_without_the_developers_tools():
    heading = runpy.run_path(str(ROOT / "run"))["TOOLS_HEADING"]
    users, tools = (
        set(re.findall(r"(?m)^([\w.-]+)==", part))
        for part in (ROOT / "requirements.txt").read_text().split(heading)
    )
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    waiting = [*project["dependencies"], *extras["engines"], *extras["workflow"], "hatchling"]
    needed = set()
    while waiting:
        requirement = Requirement(waiting.pop())
        name, marker = canonicalize_name(requirement.name), requirement.marker
        if name not in needed and (marker is None or marker.evaluate({"extra": ""})):
            needed.add(name)
            waiting += importlib.metadata.requires(name) or []
    assert needed <= users
    assert {"pytest", "mypy", "ruff"} <= tools - users


def test_every_package_that_the_library_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    providers = importlib.metadata.packages_distributions()
    undeclared = []
    for path in (ROOT / "lib").rglob("*.py"):
        lines = project["dependencies"]
        if "engines" in path.relative_to(ROOT).parts:  # an optional engine is loaded on request
            lines = lines + project["optional-dependencies"]["engines"]
        declared = {canonicalize_name(Requirement(line).name) for line in lines}
        for name in imported_packages(path) - {"qkdrate", *sys.stdlib_module_names}:
            if not declared & set(map(canonicalize_name, providers.get(name, [name]))):
                undeclared.append(f"{path.relative_to(ROOT)} imports {name}")
    assert undeclared == []


def imported_packages(path):
    modules = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules.append(node.module)
    return {module.partition(".")[0] for module in modules}


def test_argparse_still_reads_the_private_pattern_that_we_set():
    """It has no public way to take -1e-3 or -inf for a value, and not for an option."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--value")
    assert isinstance(parser._negative_number_matcher, re.Pattern)
    parser._negative_number_matcher = re.compile("-inf")
    assert parser.parse_args(["--value", "-inf"]).value == "-inf"


def test_uv_is_sent_where_pip_would_go(tmp_path):
    uv_settings = runpy.run_path(str(ROOT / "run"))["uv_settings"]
    options, variables = uv_settings(
        ":env:.index-url='https://near.example/simple'\n"
        "download.no-index='1'\n"
        "global.index-url='https://far.example/simple'\n"
        "global.extra-index-url='\\nhttps://a.example\\nhttps://b.example'\n"
        f"install.find-links={f'{tmp_path} {tmp_path}/absent'!r}\n"
    )
    assert options == []
    assert variables["UV_INDEX_URL"] == "https://near.example/simple"
    assert variables["UV_EXTRA_INDEX_URL"] == "https://a.example https://b.example"
    assert variables["UV_FIND_LINKS"] == str(tmp_path)
    assert uv_settings("global.no-index='true'")[0] == ["--no-index"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_wheel_works_outside_the_checkout(tmp_path):
    built = python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        sources = (path for path in (ROOT / "lib/qkdrate").rglob("*") if path.is_file())
        names = {path.relative_to(ROOT / "lib").as_posix() for path in sources}
        assert {name for name in names if "__pycache__" not in name} <= set(wheel.namelist())
    (tmp_path / "theirs").mkdir()
    counts = str(TABLES / "counts-1e9.csv")
    program = (
        "import qkdrate; from qkdrate.cli.main import main; print(qkdrate.__file__);"
        "line = 'curve bb84 --delta 0.14 --distances 0:10:5 --output theirs/bb84e0';"
        "assert not main(line.split());"
        "assert not main('rate bb84 --report rate.html'.split());"
        f"assert not main([*'length bb84 --pz 0.8 --delta 0.1 --data'.split(), {counts!r}]);"
        "assert not main('protocols bb84'.split());"
        "assert qkdrate.compare('theirs').agrees"
    )
    done = python(
        "-c",
        program,
        cwd=tmp_path,
        environment=ENVIRONMENT | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(tmp_path / "site"))


def public_surface():
    for name in qkdrate.__all__:
        thing = getattr(qkdrate, name)
        yield name
        if inspect.isfunction(thing) or name == "Protocol":
            yield from (f"{name}({argument})" for argument in inspect.signature(thing).parameters)
        if inspect.isclass(thing):
            members = {**vars(thing), **vars(thing).get("__annotations__", {})}
            yield from (f"{name}.{member}" for member in members if not member.startswith("_"))
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (
            f"qkdrate {command} {flag}"
            for action in parser._actions
            for flag in action.option_strings
        )


def test_the_public_surface_is_the_promised_one():
    """A line may be added to the sample, on purpose. None may ever be taken out."""
    assert sorted(public_surface()) == (SAMPLES / "public-surface.txt").read_text().splitlines()
    reference = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in qkdrate.__all__ if f"`{name}" not in reference] == []


@pytest.mark.parametrize(
    "name", [name for name in qkdrate.__all__ if inspect.isfunction(getattr(qkdrate, name))]
)
@pytest.mark.slow
def test_a_public_function_names_its_arguments_and_has_an_example(name, tmp_path, monkeypatch):
    function, parser = getattr(qkdrate, name), doctest.DocTestParser()
    text = inspect.getdoc(function) or ""
    prose = "".join(part for part in parser.parse(text) if isinstance(part, str))
    words = set(re.findall(r"\w+", prose))
    assert [arg for arg in inspect.signature(function).parameters if arg not in words] == []
    test = parser.get_doctest(text, {"qkdrate": qkdrate, name: function}, name, None, 0)
    assert any(f"{name}(" in example.source for example in test.examples), "no example calls it"
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    assert not runner.run(test, out=report.append).failed, "".join(report)


def test_attack_files_keep_their_arrays(tmp_path):
    qkdrate.rate("bb84", distance=50, epsilon=1e-4).attack().save(tmp_path / "attack")
    with np.load(SAMPLES / "attack-v1.npz") as stored, np.load(tmp_path / "attack") as fresh:
        assert all(fresh[name].ndim == stored[name].ndim for name in stored.files)
        assert fresh["povm"] == pytest.approx(stored["povm"])
