import numpy as np
import pytest

import qkdrate
from helpers import REFERENCE, read_csv
from qkdrate.solver import bracket
from qkdrate.solver.conic import Block, ConicProgram, Solution
from qkdrate.solver.engines import ENGINES, load_engine
from qkdrate.solver.engines.native import interior_point
from qkdrate.solver.engines.native.entropy import BlockEntropy, inverse_cholesky_factor
from qkdrate.solver.packing import packing


def normal(rng, is_complex, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def random_block(rng, size, is_complex, complex_maps, terms, operators, rows=0):
    layout = packing(size, is_complex)
    coefficients = layout.unpack(
        np.vstack([layout.identity, rng.normal(size=(rows, layout.length))])
    )
    entropies = tuple(
        tuple(normal(rng, complex_maps, operators, height, size) / size for height in (1, 2))
        for _ in range(terms)
    )
    return Block(slice(0, rows + 1), coefficients, None, entropies)


@pytest.mark.parametrize(
    ("is_complex", "complex_maps"), [(False, False), (False, True), (True, True)]
)
@pytest.mark.parametrize(
    ("size", "terms", "operators"), [(2, 1, 1), (7, 1, 1), (5, 2, 1), (4, 1, 2)]
)
def test_derivatives_against_finite_differences(is_complex, complex_maps, size, terms, operators):
    rng = np.random.default_rng(size)
    block = random_block(rng, size, is_complex, complex_maps, terms, operators)
    program, layout = (
        ConicProgram((block,), np.zeros((1, 0)), np.zeros(0), np.ones(1)),
        packing(size, is_complex),
    )
    scaling, point = normal(rng, is_complex, size, size), rng.uniform(0.5, 2, size)

    def value(step):
        factor = scaling @ np.linalg.cholesky(np.diag(point) + layout.unpack(step))
        return program.objective(Solution((factor,), np.zeros(0), np.zeros(1), "", 0))

    entropy = BlockEntropy(block, 0.0)
    gradient = entropy.support.pack(sum(entropy.linearise(scaling, point, 0)))
    basis, hessian = (
        layout.pack(entropy.support.congruences(entropy.frame)),
        entropy.hessian([1] * terms),
    )
    u, v = 1e-4 * rng.normal(size=(2, layout.length))
    assert gradient @ basis @ u == pytest.approx((value(u) - value(-u)) / 2, rel=1e-5)
    mixed = (value(u + v) - value(u - v) - value(v - u) + value(-u - v)) / 4
    assert (basis @ u) @ hessian @ (basis @ v) == pytest.approx(mixed, rel=1e-3)
    unit, root = np.eye(len(hessian)), inverse_cholesky_factor(hessian)
    assert root @ root.T @ (unit + hessian) == pytest.approx(unit, abs=1e-10)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_general_program_against_qics(is_complex):
    """Several blocks, several terms on one block, a cost and inequalities."""
    rng = np.random.default_rng(1)
    blocks = tuple(
        random_block(rng, size, is_complex, is_complex, terms, 1, rows=5)
        for size, terms in ((4, 2), (3, 1), (2, 0))
    )
    scalar_rows = np.eye(6)[:, -2:]
    rhs = sum(
        block.coefficients.trace(axis1=1, axis2=2).real for block in blocks
    ) / 4 + scalar_rows.sum(axis=1)
    program = ConicProgram(blocks, scalar_rows, np.array([0.1, 0.02]), rhs)
    ours, theirs = (load_engine(name)(program, 1e-9, False) for name in ("native", "qics"))
    assert np.abs(program.residual(ours)).max() < 1e-10
    assert program.objective(ours) == pytest.approx(program.objective(theirs), abs=1e-7)
    assert rhs @ ours.multipliers == pytest.approx(program.objective(ours), abs=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_least_eigenvalue_of_a_complex_matrix(engine):
    layout = packing(4, True)
    cost = layout.unpack(np.random.default_rng(0).normal(size=layout.length))
    block = Block(slice(0, 1), layout.unpack(layout.identity[None]), cost)
    program = ConicProgram((block,), np.zeros((1, 0)), np.zeros(0), np.ones(1))
    solution = load_engine(engine)(program, 1e-9, False)
    least = np.linalg.eigvalsh(cost)[0]
    assert (solution.multipliers[0], program.objective(solution)) == pytest.approx(
        (least, least), abs=1e-7
    )


PAPER = [row for row in read_csv(REFERENCE / "points.csv") if row["group"] == "paper"]


@pytest.mark.parametrize(
    ("row", "engine", "tolerance"),
    [(row, "qics", 1e-5) for row in PAPER]
    + [(row, "cvxpy", 1e-4) for row in PAPER if "phase" in row["arguments"]],
    ids=lambda value: value["arguments"] if isinstance(value, dict) else value,
)
@pytest.mark.slow
@pytest.mark.exhaustive(every=6)
def test_second_engines_on_the_papers_points(cli, row, engine, tolerance):
    status, out, errors = cli(f"rate {row['arguments']} --engine {engine} --verbose")
    assert (status, errors) == (0, "")
    assert float(out.splitlines()[1].split()[2]) == pytest.approx(
        float(row["lower"]), rel=tolerance
    )
    assert any(
        f"solved by {name}" in out for name in ("QICS", "cvxpy with Clarabel", "cvxpy with MOSEK")
    )


def use_engine(monkeypatch, spoil):
    def solve(program, tolerance, careful):
        return spoil(interior_point.solve(program, tolerance, careful), careful)

    monkeypatch.setattr(bracket, "load_engine", lambda name: solve)


@pytest.mark.parametrize("size", [1e-8, 1e-4, 1e-1, 10])
@pytest.mark.parametrize("method", ["conic", "phase-error"])
@pytest.mark.slow
def test_a_poor_answer_gives_a_lower_bound_and_is_called_wide(monkeypatch, size, method):
    point = {"distance": 50, "epsilon": 1e-5, "delta": 0.14, "alpha": 0.2, "method": method}
    good = qkdrate.rate("mdi", **point)
    rng = np.random.default_rng(0)

    def spoil(solution, careful):
        noisy = solution.multipliers + size * rng.normal(size=len(solution.multipliers))
        return Solution(solution.factors, solution.scalars, noisy, "noisy", 0)

    use_engine(monkeypatch, spoil)
    poor = qkdrate.rate("mdi", **point)
    assert poor.lower <= good.upper
    assert poor.wide


def test_a_useless_answer_gives_no_number(monkeypatch, cli):
    use_engine(
        monkeypatch,
        lambda s, _: Solution(
            tuple(f * np.nan for f in s.factors), s.scalars, s.multipliers, "x", 0
        ),
    )
    status, out, errors = cli("rate bb84")
    assert (status, out) == (1, "")
    assert "no bound could be proven" in errors


def test_a_jam_is_retried(monkeypatch):
    use_engine(
        monkeypatch,
        lambda s, careful: (
            s if careful else Solution(s.factors, s.scalars, 0 * s.multipliers, "x", 0)
        ),
    )
    assert not qkdrate.rate("mdi", distance=50).wide
