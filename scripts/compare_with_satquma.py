"""Print the comparison with SatQuMA that docs/guides/satellite.md sums up. FOLDER has its files."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from scipy.optimize import minimize
from scipy.stats import binom

import qkdrate

SOURCE: dict[str, Any] = {"key_intensities": "all", "secrecy": 1e-9, "sample": 0}


def binary_entropy(p: float) -> float:
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


def settings_of(row: Any) -> dict[str, Any]:
    """Those of SatQuMA's file. It calls the key basis X."""
    return {
        "pz": round(1 - row["Px"], 12),
        "intensities": [round(row[name], 12) for name in ("mu1", "mu2", "mu3")],
        "intensity_probabilities": [round(row[name], 12) for name in ("P1", "P2", "P3")],
    }


def link_of(row: Any, folder: Path, least_loss: float) -> dict[str, Any]:
    """Half of the afterpulses are errors. Error correction is as efficient as SatQuMA's."""
    return {
        "loss_profile": folder / "FS_loss_XI0.csv",
        "clock_rate": row["Rrate"],
        "loss_db": round(row["# SysLoss"] - least_loss, 6),
        "efficiency": 1,
        "dark_count": row["Pec"],
        "misalignment": row["QBERI"] + row["Pap"] / 2,
        "ec_inefficiency": row["lambdaEC"] / (row["nX"] * binary_entropy(row["QBERx"])),
        "key_bases": "x",
        "tally": "sifted",
    }


def line(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def against(bits: int | None, theirs: float) -> str:
    return f"{bits:,} ({(bits or 0) / theirs - 1:+.1%})"


def satquma_length(row: Any, transmittances: Any, settings: Sequence[float]) -> float:
    """Its key from these seconds: the formula of Lim et al., with Chernoff's bounds.

    `settings` are the probabilities of X, of μ1 and of μ2, and then μ1 and μ2. μ3 is 0.
    """
    px, p1, p2, mu1, mu2 = settings
    if not (0 < px < 1 and min(p1, p2, 1 - p1 - p2) > 0 and 0 < mu2 < mu1):
        return -math.inf
    means, shares = np.array([mu1, mu2, 0]), np.array([p1, p2, 1 - p1 - p2])
    missed = np.exp(-np.outer(means, transmittances))
    clicks = (1 + row["Pap"]) * (1 - (1 - 2 * row["Pec"]) * missed)
    wrong = row["Pec"] + row["Pap"] * clicks / 2 + row["QBERI"] * (1 - missed)
    detections = row["Rrate"] * shares[:, None] * clicks
    # It divides each second's errors among the intensities in proportion to their detections.
    errors = detections @ ((shares @ wrong) / (shares @ clicks))
    in_x, in_z = (share**2 * detections.sum(axis=1) for share in (px, 1 - px))
    level = math.log(21 / row["eps_s"])
    vacuum, single = shares @ np.exp(-means), shares @ (means * np.exp(-means))

    def bounds(counts: Any) -> tuple[Any, Any]:
        lower = counts - level / 2 - np.sqrt(2 * level * counts + level**2 / 4)
        upper = counts + level + np.sqrt(2 * level * counts + level**2)
        return lower * np.exp(means) / shares, upper * np.exp(means) / shares

    def credited(counts: Any) -> tuple[float, float]:
        lower, upper = bounds(counts)
        empty = max(lower[2], 0)
        excess = lower[1] - upper[2] - (mu2 / mu1) ** 2 * (upper[0] - empty)
        return vacuum * empty, single * mu1 * excess / (mu1 * mu2 - mu2**2)

    (empty, ones), (_, tests) = credited(in_x), credited(in_z)
    lower, upper = bounds((1 - px) ** 2 * errors)
    wrong_tests = min(single * (upper[1] - lower[2]) / mu2, (1 - px) ** 2 * errors.sum())
    if not (ones > 0 and 0 < (phase := wrong_tests / tests) < 0.4):
        return -math.inf
    spread = (ones + tests) * phase * (1 - phase) / (ones * tests)
    tail = math.log2(spread / (phase * (1 - phase)) ** 2 * (21 / row["eps_s"]) ** 2)
    phase = min(phase + math.sqrt(spread / math.log(2) * tail), 0.5)
    kept, qber = in_x.sum(), px**2 * errors.sum() / in_x.sum()
    slack = binom.isf(row["eps_c"], int(kept), qber) - kept * qber
    leaked = kept * binary_entropy(qber) + slack * math.log((1 - qber) / qber)
    costs = leaked + 6 * level / math.log(2) + math.log2(2 / row["eps_c"])
    return float(empty + ones * (1 - binary_entropy(phase)) - costs)


def satquma_at_its_best(row: Any, transmittances: Any) -> float:
    """Its file has the same settings at every loss, so they are optimised here."""
    stated = [row[name] for name in ("Px", "P1", "P2", "mu1", "mu2")]
    if abs((rebuilt := satquma_length(row, transmittances, stated)) / row["SKL"] - 1) > 1e-4:
        sys.exit(f"the formulas give {rebuilt:.0f} bits, where SatQuMA's file has {row['SKL']:.0f}")

    def loss(settings: Any) -> float:
        return -max(satquma_length(row, transmittances, settings), 0) / rebuilt

    peaks = []
    for start in (stated, [0.95, 0.85, 0.1, 0.9, 0.1], [0.9, 0.8, 0.15, 0.8, 0.25]):
        peak = minimize(loss, start, method="Nelder-Mead")
        # A simplex may collapse before it reaches the peak, so it is started again.
        peaks.append(-minimize(loss, peak.x, method="Nelder-Mead", options={"fatol": 1e-7}).fun)
    return float(max(peaks) * rebuilt)


def main(folder: Path) -> None:
    results = pandas.read_csv(folder / "out_Pec_0_QBERI_0_1.0GHz_opt.csv")
    profile = pandas.read_csv(folder / "FS_loss_XI0.csv", index_col=0)["Link Efficiency"]
    # Its window ends at an elevation of 10°, which is `dt` seconds from the zenith.
    window = profile[np.abs(profile.index.to_numpy()) <= results["dt"].iloc[0]].to_numpy()
    edge = round(-10 * math.log10(window.min()), 6)
    for index in (0, 3, 6):
        row = results.iloc[index]
        link = link_of(row, folder, results["# SysLoss"].iloc[0]) | SOURCE
        link["max_loss_db"] = edge
        theirs, settings = row["SKL"], settings_of(row)
        same = qkdrate.rate("bb84", **link, **settings)
        if index == 0:
            run = {"data": folder / "counts-27dB.csv", "leaked": math.ceil(row["lambdaEC"])}
            planned = qkdrate.length(same, **run)
            unplanned = qkdrate.length(
                "bb84", key_bases="x", pulses=planned.pulses, **run, **settings, **SOURCE
            )
            ours = (against(result.key_bits, theirs) for result in (planned, unplanned))
            line("Its counts", f"{theirs:,.0f}", *ours)
        best = qkdrate.rate(
            "bb84", intensities=settings["intensities"], optimise="intensities", **link
        )
        their_best = satquma_at_its_best(row, window * 10 ** (-link["loss_db"] / 10))
        at_its_settings = f"{theirs:,.0f}", against(same.key_bits, theirs)
        at_the_best = f"{their_best:,.0f}", against(best.key_bits, their_best)
        line(f"{row['# SysLoss']:.0f} dB", *at_its_settings, *at_the_best)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
