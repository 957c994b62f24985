"""Two published phase-error formulas beside our rates (docs/phase.md).

Both are derived here from their arguments, and were not checked against the papers' text.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog, minimize_scalar
from scipy.special import i0
from scipy.stats import poisson

import qkdrate

INEFFICIENCY = 1.16
PHOTONS = 12
"""The sums have the yields of fewer photons than this, for each user."""


def binary_entropy(p: float) -> float:
    return -sum(x * math.log2(x) for x in (p, 1 - p) if x > 0)


def phase_error_rate_to_key(gain: float, qber: float, phase_errors: float) -> float:
    leak = binary_entropy(min(phase_errors, 0.5))
    return gain * (1 - leak - INEFFICIENCY * binary_entropy(qber))


def curty_azuma_lo(alpha: float, yields: NDArray[Any], gain: float, qber: float) -> float:
    """The rate of twin-field by the bound of arXiv:1807.07667, for a symmetric relay.

    A phase error is a pair of cat states of equal parity. By the triangle inequality, each such
    pair has a yield of at most (Σ √(P_n P_m Y_nm))², over n and m of that parity. `yields` bounds
    the Y_nm of one announcement from above.
    """
    amplitudes = np.sqrt(poisson.pmf(np.arange(PHOTONS), alpha**2))
    terms = np.outer(amplitudes, amplitudes) * np.sqrt(yields)
    errors = terms[::2, ::2].sum() ** 2 + terms[1::2, 1::2].sum() ** 2
    return phase_error_rate_to_key(gain, qber, errors / (gain / 2))


def largest_yields(decoys: Sequence[float], gains: NDArray[Any]) -> NDArray[Any]:
    """Each Y_nm that the bound needs, by a linear program on the gains of both announcements."""
    weights = poisson.pmf(np.arange(PHOTONS), np.array(decoys)[:, None])
    rows, halves = np.kron(weights, weights), gains.ravel() / 2
    unlisted = np.maximum(1 - rows.sum(axis=1), 0)
    scaled = rows / halves[:, None]
    matrix = np.vstack([scaled, -scaled])
    ends = np.concatenate([np.ones(len(rows)), unlisted / halves - 1])
    yields = np.ones((PHOTONS, PHOTONS))
    for n, m in np.ndindex(yields.shape):
        if n % 2 == m % 2 and n + m <= 8:
            objective = -np.eye(PHOTONS**2)[n * PHOTONS + m]
            yields[n, m] = -linprog(objective, matrix, ends, bounds=(0, 1)).fun
    return yields


def true_yields(arm: float, quiet: float) -> NDArray[Any]:
    """The honest relay's Y_nm, which infinitely many decoys would reveal."""
    yields = np.zeros((PHOTONS, PHOTONS))
    for n, m in np.ndindex(yields.shape):
        one_port_dark = sum(
            math.comb(n, r)
            * math.comb(m, r)
            * (arm / 2) ** (2 * r)
            * (1 - arm / 2) ** (n + m - 2 * r)
            for r in range(min(n, m) + 1)
        )
        yields[n, m] = quiet * (one_port_dark - quiet * (1 - arm) ** (n + m))
    return yields


def lo_preskill(mean: float, gain: float, qber: float) -> float:
    """The rate of BB84 with a known phase by the quantum coin of quant-ph/0610203.

    The coin's imbalance Δ follows from the fidelity of the two bases, and loss magnifies it.
    """
    imbalance = (1 - basis_fidelity(mean)) / (2 * gain)
    if imbalance >= 0.5:
        return phase_error_rate_to_key(gain, qber, 0.5)
    # √(e e′) + √((1 − e)(1 − e′)) ≥ 1 − 2Δ bounds the angle between the two error rates.
    angle = math.asin(math.sqrt(qber)) + math.acos(1 - 2 * imbalance)
    return phase_error_rate_to_key(gain, qber, math.sin(min(angle, math.pi / 4)) ** 2)


PHASE_CODED = {"0Z": [1, 1], "1Z": [1, -1], "0X": [1, 1j], "1X": [1, -1j]}
"""A reference pulse and a signal pulse, as in Lo and Preskill. Each vector is divided by √2."""


def basis_fidelity(mean: float) -> float:
    """The root fidelity of the two bases' mixtures of coherent states."""
    vectors = np.array(list(PHASE_CODED.values())) / math.sqrt(2)
    overlaps = np.exp(mean * (vectors[:2].conj() @ vectors[2:].T - 1))
    return float(np.linalg.norm(overlaps / 2, "nuc"))


def twin_field_row(
    distance: float, noise: float, decoys: Sequence[float], knows_yields: bool
) -> tuple[float, float, float]:
    """The formula's best α, its rate, and ours at that α, with dark counts 1e-8."""
    arm, quiet, means = 0.73 * 10 ** (-distance / 100), 1 - 1e-8, np.array(decoys)
    silent = quiet * np.exp(-arm * np.add.outer(means, means) / 2)
    gains = 2 * silent * (i0(arm * np.sqrt(np.outer(means, means))) - silent)
    yields = true_yields(arm, quiet) if knows_yields else largest_yields(decoys, gains)

    def formula(alpha: float) -> float:
        bright = quiet * math.exp(-2 * arm * alpha**2)
        right, wrong = (1 - bright) * quiet, (1 - quiet) * bright
        qber = (wrong + noise / 2 * (right - wrong)) / (right + wrong)
        return curty_azuma_lo(alpha, yields, right + wrong, qber)

    best = minimize_scalar(lambda a: -formula(a), bounds=(0.05, 0.3), options={"xatol": 1e-3})
    link: dict[str, Any] = {"distance": distance, "noise": noise, "dark_count": 1e-8}
    ours = qkdrate.rate("twin-field", alpha=round(best.x, 3), intensities=decoys, **link)
    return best.x, max(-best.fun, 0), ours.rate


def known_phase_row(distance: float, noise: float) -> tuple[float, float, float]:
    """The formula's best μ, its rate, and ours at that μ, with no decoys and no dark counts."""
    eta = 0.73 * 10 ** (-distance / 50)

    def formula(mean: float) -> float:
        right, wrong = (math.exp(-eta * mean * p) for p in (1 - noise / 2, noise / 2))
        gain = 1 - right * wrong
        return lo_preskill(mean, gain, (1 - wrong) * (1 + right) / 2 / gain)

    vectors = {label: np.array(vector) / math.sqrt(2) for label, vector in PHASE_CODED.items()}
    bases = {
        basis: {"probability": chance, "povm": {k: v for k, v in vectors.items() if k[1] == basis}}
        for basis, chance in (("Z", 1), ("X", 0))
    }
    protocol = qkdrate.Protocol(
        alice={"states": vectors, "probabilities": [0.5, 0.5, 0, 0]},
        bob={"bases": bases},
        key={"alice": ["0Z", "1Z"], "bob": ["0Z", "1Z"]},
    )
    best = minimize_scalar(lambda mean: -formula(mean), bounds=(1e-4, eta))
    link: dict[str, Any] = {"distance": distance, "noise": noise, "dark_count": 0}
    ours = qkdrate.rate(protocol, intensities=round(best.x, 4), phase_randomness=0, **link)
    return best.x, -best.fun, ours.rate


if __name__ == "__main__":
    for title, decoys, knows_yields in (
        ("Twin-field, three intensities for both", (0.3, 0.05, 0), False),
        ("Twin-field, five intensities against infinitely many", (0.5, 0.2, 0.05, 0.01, 0), True),
    ):
        print(f"{title}: km, noise, α, formula, qkdrate")
        for distance, noise in ((100, 0), (100, 0.02), (300, 0.02), (450, 0.02)):
            row = twin_field_row(distance, noise, decoys, knows_yields)
            print(distance, noise, "{:.3f} {:.3e} {:.3e}".format(*row))
    print("BB84 with Q = 0: km, noise, μ, formula, qkdrate")
    for distance, noise in ((0, 0.02), (10, 0.02), (50, 0.02), (50, 0)):
        print(distance, noise, "{:.4f} {:.3e} {:.3e}".format(*known_phase_row(distance, noise)))
