"""The command line as a process: what it loads, what a terminal shows, and how it ends."""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from helpers import ENVIRONMENT, SAMPLES, python

posix = pytest.mark.skipif(os.name != "posix", reason="it needs signals and terminals")
LONG_CURVE = ["-m", "qkdrate", "curve", "mdi", "--distances", "0:100:0.01", "--jobs", "2"]


@contextmanager
def running(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE):
    with subprocess.Popen(
        [sys.executable, *arguments],
        stdout=stdout,
        stderr=stderr,
        env=ENVIRONMENT,
        start_new_session=True,
        # A shell's background job inherits an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def worker_of(process):
    from joblib import cpu_count

    if cpu_count() < 2:
        pytest.skip("there is one core")
    while process.poll() is None:
        for child in psutil.Process(process.pid).children():
            with suppress(psutil.Error):
                if "qkdrate.api.workers" in child.cmdline():
                    return child
        time.sleep(0.02)
    pytest.fail("no worker was started")


def loaded(program):
    done = python("-c", f"import sys; {program}; print(*sys.modules)")
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_the_check_of_a_stated_problem_loads_only_the_core():
    paths = [str(path) for path in SAMPLES.glob("certificate-v3-*.json")]
    modules = loaded(
        "from qkdrate.core.certificate.checker import check, parse;"
        f"assert [check(parse(open(path, encoding='utf-8').read())) for path in {paths}]"
    )
    assert {name.split(".")[1] for name in modules if name.startswith("qkdrate.")} == {"core"}


@pytest.mark.slow
def test_verify_loads_no_solver():
    paths = [str(path) for path in SAMPLES.glob("certificate-*.json")]
    modules = loaded(f"from qkdrate.cli.main import main; assert not main(['verify', *{paths}])")
    assert not modules & {"qkdrate.solver", "qkdrate.search"}
    assert not modules & {"scipy", "pandas", "matplotlib"}


def test_rate_loads_nothing_that_it_does_not_use():
    modules = loaded("from qkdrate.cli.main import main; assert not main(['rate', 'mdi'])")
    slow = {"pandas", "matplotlib", "openpyxl", "jinja2", "joblib", "tqdm", "qics", "cvxpy"}
    assert not modules & {*slow, "scipy.optimize", "scipy.stats"}


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.slow
@pytest.mark.exhaustive(every=3)
def test_a_stopped_curve_leaves_no_worker(name):
    with running(*LONG_CURVE) as process:
        worker = worker_of(process)
        os.killpg(process.pid, getattr(signal, name))
        # The worker shares standard error, which therefore ends only once the worker has.
        assert process.communicate(timeout=60) == (b"", b"")
        assert process.returncode == -getattr(signal, name)
        with suppress(psutil.NoSuchProcess):
            while worker.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.01)


@posix
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_killed_worker_is_one_line():
    with running(*LONG_CURVE) as process:
        worker_of(process).kill()
        out, errors = process.communicate(timeout=60)
    assert (process.returncode, out, errors.count(b"\n")) == (1, b"", 1)
    assert b"a worker process was killed" in errors


@posix
def test_ctrl_c_does_not_wait_for_a_call_that_never_returns_to_python():
    endless = "print(flush=True) or sum(itertools.repeat(0))"
    program = f"import itertools; from qkdrate.cli.main import guarded; guarded(lambda: {endless})"
    with running("-c", program) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60) == (b"", b"")


SLOW_WRITER = """
import sys, time
from qkdrate.files.atomic import replacing
def write():
    with replacing("out") as scratch:
        scratch.write_text("half")
        print(file=sys.stderr, flush=True)
        for _ in range(6000):
            time.sleep(0.01)
"""
WRITERS = {
    "command": "from qkdrate.cli.main import guarded; sys.exit(guarded(write))",
    "script": "write()",
    "worker": "from qkdrate.api.workers import Worker; Worker().call(exec, {!r}, {{}})".format(
        SLOW_WRITER + "write()"
    ),
}


@posix
@pytest.mark.parametrize(
    ("writer", "name", "status"),
    [
        ("command", "SIGINT", 130),
        ("command", "SIGTERM", -15),
        ("command", "SIGHUP", -1),
        ("script", "SIGTERM", -15),
        ("worker", "SIGTERM", -15),
        ("worker", "SIGKILL", -9),
    ],
)
def test_a_signal_while_writing_leaves_only_the_old_file(
    writer, name, status, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").write_text("old")
    default_hangup = "import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)"  # under nohup
    with running("-c", default_hangup + SLOW_WRITER + WRITERS[writer]) as process:
        process.stderr.readline()
        assert len(list(tmp_path.iterdir())) == 2
        process.send_signal(getattr(signal, name))
        process.communicate(timeout=60)
    assert process.returncode == status
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix
def test_a_plot_has_no_scratch_file_while_it_is_drawn(tmp_path):
    from qkdrate.reports import plots

    seen = []
    with plots.canvas() as figure:
        figure.canvas.mpl_connect("draw_event", lambda _: seen.append(list(tmp_path.iterdir())))
        plots.save(figure, tmp_path / "plot.png")
    assert seen and not any(seen)


def on_a_terminal(work, wait_for=b""):
    """What stays on the screen after `work`, whose input() returns once `wait_for` is shown."""
    program = f"""
import sys, time
from qkdrate.cli.main import guarded
from qkdrate.progress import report
def work():
    {work}
sys.exit(guarded(work))"""
    screen, terminal = os.openpty()
    command = [sys.executable, "-c", program]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=terminal, stderr=terminal, env=ENVIRONMENT
    ) as process:
        os.close(terminal)
        shown = b""
        while wait_for not in shown:
            assert select.select([screen], [], [], 60)[0], f"it shows only {shown}"
            shown += os.read(screen, 1000)
        process.communicate(b"\n")
        with suppress(OSError):  # how Linux says that the terminal has been closed
            while more := os.read(screen, 1000):
                shown += more
    os.close(screen)
    lines = []
    for written in shown.decode().split("\n"):
        line = ""
        for text in written.split("\r"):
            line = text + line[len(text) :]
        lines.append(line.rstrip())
    return lines


@posix
@pytest.mark.slow
def test_a_terminal_shows_progress_and_then_only_the_answer():
    work = 'report("solve", "iteration 7"); report("search", "step 2"); input(); print("answer")'
    assert on_a_terminal(work, wait_for=b"step 2 | iteration 7") == ["answer", ""]


@posix
def test_a_terminal_shows_only_the_answer_of_a_quick_command():
    assert on_a_terminal('print("answer")') == ["answer", ""]


@posix
@pytest.mark.slow
def test_a_terminal_keeps_a_line_that_is_printed_in_parts():
    work = 'print("half", end="", flush=True); time.sleep(2); print(" and half")'
    assert on_a_terminal(work) == ["half and half", ""]


@pytest.mark.slow
def test_a_console_in_a_legacy_code_page(tmp_path):
    """As on Windows: neither the console nor the default encoding of files has ε."""
    legacy = {"PYTHONIOENCODING": "cp1252", "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0"}
    program = """
from qkdrate.cli.main import main
assert not main(["rate", "bb84", "--epsilon", "1e-6", "--certificate", "a proof.json"])
assert not main(["verify", "a proof.json"])
assert not main(["curve", "bb84", "--distances", "0,5", "--output", "a curve.csv"])
main(["rate", "--help"])"""
    strict = ["-X", "utf8=0", "-X", "warn_default_encoding", "-W", "error::EncodingWarning"]
    done = subprocess.run(
        [sys.executable, *strict, "-c", program],
        cwd=tmp_path,
        env=ENVIRONMENT | legacy,
        capture_output=True,
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert "is valid" in done.stdout.decode("cp1252")
