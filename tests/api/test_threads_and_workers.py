import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from flint import ctx
from threadpoolctl import threadpool_info, threadpool_limits

import qkdrate
from helpers import ROOT, SAMPLES, python
from qkdrate.api.curve_points import solve_chain
from qkdrate.api.workers import Worker
from qkdrate.search.task import make_task
from qkdrate.solver.bracket import _controller, one_thread

CALLS = [
    lambda: qkdrate.rate("bb84", distance=80, epsilon=1e-6, delta=0.1).to_dict(),
    lambda: qkdrate.rate("mdi", distance=40, alpha=0.3).to_dict(),
    lambda: qkdrate.rate("bb84", distance=20, intensities=[0.5, 0.1, 0]).to_dict(),
    lambda: qkdrate.verify(SAMPLES / "certificate-v1-mdi.json"),
    lambda: qkdrate.solve(ROOT / "tests/faults/cell-1x4.mat"),
]


@pytest.mark.parametrize("precision", [20, 1000])
@pytest.mark.slow
def test_threads_give_the_serial_results_and_leave_the_callers_settings(precision):
    serial = [call() for call in CALLS]
    interval = sys.getswitchinterval()
    with ctx.workprec(precision), threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        sys.setswitchinterval(1e-4)
        try:
            assert list(pool.map(lambda call: call(), CALLS * 2)) == serial * 2
        finally:
            sys.setswitchinterval(interval)
        assert (ctx.prec, threadpool_info()) == (precision, before)


def test_blas_gets_one_thread_even_if_another_thread_has_set_its_limit():
    """threadpoolctl ignores such a second thread, unless the first one's control is cleared."""

    def counts():
        return {pool["num_threads"] for pool in _controller().select(user_api="blas").info()}

    def counts_in_a_solve():
        with one_thread():
            return counts()

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = counts()
        if 2 not in before:
            pytest.skip("this BLAS has no threads to limit")
        assert pool.submit(counts_in_a_solve).result() == {1}
        assert counts() == before
        with threadpool_limits(1):  # the caller is still in control
            assert counts() == {1}


@pytest.mark.slow
def test_a_worker_gives_the_same_rows_and_passes_errors_on():
    data = ROOT / "tests/reference/tables/counts-1e9.csv"
    tasks = [
        make_task("mdi", {}),
        make_task(ROOT / "examples/b92.toml", {}),
        make_task("bb84", {"pz": 0.8, "delta": 0.1}, data=data),
    ]
    points = [{"epsilon": 1e-6}]
    worker = Worker()
    try:
        with pytest.raises(qkdrate.InputError, match="unknown protocol"):
            worker.call(make_task, "bb48", {})
        for task in tasks:
            assert worker.call(solve_chain, task, points) == solve_chain(task, points)
    finally:
        worker.close()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_script_needs_no_guard_where_processes_are_spawned(tmp_path):
    """That is the start method of Windows and macOS. The points are too many for one process."""
    (tmp_path / "script.py").write_text(
        "import multiprocessing, qkdrate\n"
        "multiprocessing.set_start_method('spawn')\n"
        "print(len(qkdrate.curve('bb84', '0:39:1', jobs=2)))"
    )
    done = python("script.py", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "40\n", "")
