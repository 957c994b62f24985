"""Our searches run inside a user's call of SciPy's minimisers, and beside one in a thread.

Each script has a process to itself, so that a deadlock fails one test and does not hang the rest.
"""

import subprocess
import sys

import pytest

PRELUDE = """
import threading
from functools import partial
from scipy.optimize import minimize, minimize_scalar
import qkdrate

finite = partial(qkdrate.rate, "bb84", noise=0.02, pulses=1e8, sample=0)

class Done(Exception):
    pass

def inside(minimiser, search):
    def objective(x):
        raise Done(search().lower)
    try:
        minimiser(objective)
    except Done as done:
        return done.args[0]
    raise AssertionError("the objective was not called")

cobyqa = partial(minimize, x0=[0.0], method="COBYQA")
"""


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + script], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.exhaustive
def test_a_search_inside_a_minimiser_gives_what_it_gives_alone():
    run("""
minimisers = [partial(minimize, x0=[0.0], method=name) for name in ("Nelder-Mead", "L-BFGS-B")]
minimisers += [cobyqa, partial(minimize_scalar, bounds=(0, 1))]
for search in (finite, partial(qkdrate.rate, "mdi", distance=20)):
    alone = search().lower
    assert alone > 0
    assert [inside(minimiser, search) for minimiser in minimisers] == [alone] * 4
""")


def test_a_search_does_not_wait_for_a_minimiser_in_another_thread():
    """The other thread holds SciPy's lock, and then wants ours, which a search holds throughout."""
    run("""
is_minimising, has_searched, results = threading.Event(), threading.Event(), []

def after_the_main_thread():
    is_minimising.set()
    has_searched.wait()
    return finite()

def work():
    results.append(inside(cobyqa, after_the_main_thread))

thread = threading.Thread(target=work, daemon=True)
thread.start()
is_minimising.wait()
alone = finite().lower
has_searched.set()
thread.join()
assert results == [alone]
""")
