"""Running the workflow's scripts in reused processes, since most jobs are quicker than a start."""

import atexit
import io
import runpy
import sys
import threading
import traceback
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from qkdrate.api.workers import Worker
from qkdrate.core.errors import SolveError

_idle: dict[Worker, set[str]] = {}
"""The workers that wait for a job, each with the scripts that it has run."""
_idle_lock = threading.Lock()


def run_script(words: Sequence[str], log: str) -> str:
    """Do what `python WORDS 2> LOG` does, in a worker, and return what the script printed."""
    worker, scripts = _take_worker(words[0])
    status, printed = worker.call(_run, list(map(str, words)), str(log))
    with _idle_lock:
        _idle[worker] = scripts | {words[0]}
    if status:
        raise SolveError(f"{Path(words[0]).name} has failed. The reason is in {log}")
    return printed


def _take_worker(script: str) -> tuple[Worker, set[str]]:
    """An idle worker, if possible one that has the script's modules loaded, or else a new one."""
    with _idle_lock:
        if _idle:
            worker = max(_idle, key=lambda idle: script in _idle[idle])
            return worker, _idle.pop(worker)
    worker = Worker(hears_ctrl_c=True)  # Snakemake itself would wait for the job
    atexit.register(worker.close)
    return worker, set()


def _run(words: list[str], log: str) -> tuple[object, str]:
    sys.argv = words
    with (
        Path(log).open("w", buffering=1, encoding="utf-8", errors="backslashreplace") as errors,
        redirect_stderr(errors),
        redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            runpy.run_path(words[0], run_name="__main__")
        except SystemExit as end:
            return end.code, printed.getvalue()
        except Exception:
            traceback.print_exc()
            return 1, ""
    return 0, printed.getvalue()
