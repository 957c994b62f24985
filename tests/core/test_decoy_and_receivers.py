import functools
import itertools

import numpy as np
import pandas as pd
import pytest

import qkdrate
from helpers import (
    QUBIT,
    ROOT,
    TABLE_SOURCE,
    TABLES,
    bb84_description,
    h,
    random_isometry,
    read_csv,
    von_neumann,
)
from qkdrate.core.kernel import balls
from qkdrate.core.model.optics import two_photon_bound

TABLETOP = ROOT / "examples/tabletop.toml"


def test_the_reference_decoy_table():
    (limit,) = (
        float(row["rate"]) for row in read_csv(TABLES / "expected.csv") if "decoy" in row["file"]
    )
    result = qkdrate.rate("bb84", data=TABLES / "decoy.csv", **TABLE_SOURCE)
    assert 0.9 * limit <= result.lower <= limit
    assert "phase randomisation" in str(result)
    assert "always sent" in str(result)
    uncertain = qkdrate.rate(
        "bb84", data=TABLES / "decoy.csv", intensity_error=0.01, **TABLE_SOURCE
    )
    assert uncertain.lower < result.lower


def test_weak_decoys_approach_the_key_of_the_single_photons():
    """Lo, Ma and Chen's rate for a loss η and an error rate Q, with infinitely many decoys."""
    eta, mu, q = 1e-3, 0.5, 0.01
    limit = mu * np.exp(-mu) * eta * (1 - h(q)) + 1.16 * np.expm1(-eta * mu) * h(q)
    channel = {"efficiency": eta, "dark_count": 0, "noise": 2 * q}
    assert (
        0.998 * limit
        < qkdrate.rate("bb84", intensities=[mu, 0.002, 0.001, 0], **channel).lower
        < 1.0001 * limit
    )


@pytest.mark.slow
def test_the_signal_intensity_is_optimised_on_request():
    point = {"distance": 100, "noise": 0.03, "intensities": [0.2, 0.05, 0]}
    best = qkdrate.rate("bb84", optimise="signal", **point)
    scan = qkdrate.curve("bb84", scan={"signal": "0.3:0.9:0.1"}, jobs=1, **point)
    assert best.lower >= scan["lower"].max() * (1 - 1e-5)
    assert best.lower > 1.5 * qkdrate.rate("bb84", **point).lower


def test_marked_key_rounds_have_their_counted_share():
    frame = pd.read_csv(TABLES / "decoy.csv")
    sent = np.where(frame["setting"].str.endswith("Z"), 0.4, 0.1) * 1e16
    frame["count"] = (frame.pop("probability") * sent).round()
    always = qkdrate.rate("bb84", data=frame, **TABLE_SOURCE)
    marked = frame.assign(round=np.where(frame["intensity"] == 0.5, "key", "test"))
    assert qkdrate.rate("bb84", data=marked, **TABLE_SOURCE).lower == pytest.approx(
        always.lower / 3, rel=1e-6
    )


def test_laser_data_never_pass_for_single_photons():
    protocol = qkdrate.Protocol(**bb84_description(channel={"intensities": [0.5, 0.1, 0]}))
    with pytest.raises(qkdrate.InputError, match="needs a column intensity"):
        qkdrate.rate(protocol, data=TABLES / "counts-1e9.csv")
    assert "single photon" in str(
        qkdrate.rate("bb84", data=TABLES / "counts-1e9.csv", **TABLE_SOURCE)
    )


def least_multiple_click(transfer, photons):
    """By brute force: all the ways in which the photons can be detected or lost."""
    elements = [np.outer(row.conj(), row) for row in transfer]
    elements.append(np.eye(transfer.shape[1]) - sum(elements))
    operator = sum(
        functools.reduce(np.kron, [elements[k] for k in fates])
        for fates in itertools.product(range(len(elements)), repeat=photons)
        if len(set(fates) - {len(transfer)}) > 1
    )
    occupations = [
        tuple(sorted(modes))
        for modes in itertools.product(range(transfer.shape[1]), repeat=photons)
    ]
    fock = np.array(
        [[own == other for other in occupations] for own in set(occupations)], dtype=float
    )
    fock /= np.linalg.norm(fock, axis=1, keepdims=True)
    return np.linalg.eigvalsh(fock @ operator @ fock.T)[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_multiple_click_bound_on_two_to_five_photons(seed, precise):
    transfer = random_isometry(np.random.default_rng(seed), 5, 2)[:4]
    bound = float(two_photon_bound(balls.from_floats(transfer)))
    least = [least_multiple_click(transfer, photons) for photons in range(2, 6)]
    assert bound == pytest.approx(least[0], abs=1e-11)
    assert 0 < bound <= min(least) + 1e-15


def with_detectors(transfer, **changes):
    detectors = dict(zip(QUBIT, transfer, strict=True))
    return qkdrate.Protocol(**bb84_description(bob={"detectors": detectors}, **changes))


BALANCED = np.array(list(QUBIT.values())) / np.sqrt(2)


@pytest.mark.parametrize(
    "point", [{"distance": 20}, {"distance": 100, "epsilon": 1e-6, "noise": 0.02}]
)
def test_a_balanced_receiver_comes_close_to_the_qubit_squasher(point):
    flagged = qkdrate.rate(with_detectors(BALANCED), **point)
    assert flagged.lower == pytest.approx(
        qkdrate.rate("passive-bb84", pz=0.5, **point).lower, rel=2e-3
    )
    assert "c = 0.50000" in str(flagged)


@pytest.mark.parametrize("seed", range(4))
def test_an_honest_channel_leaves_at_least_the_proven_entropy(seed):
    rng = np.random.default_rng(seed)
    transfer = (BALANCED + 0.03 * rng.normal(size=(4, 2))) * rng.uniform(0.5, 0.9, (4, 1))
    kraus = np.concatenate([[0.7 * np.eye(2)], 0.1 * random_isometry(rng, 8, 2).reshape(4, 2, 2)])
    result = qkdrate.rate(with_detectors(transfer, channel={"kraus": kraus}), ec_inefficiency=1)
    # amplitudes[j, k] is Eve's vector when key state j fires key detector k.
    amplitudes = np.einsum("kb,ebj->jke", transfer[:2], kraus) / 2
    eve = np.einsum("jke,jkf->jef", amplitudes, amplitudes.conj())
    true_entropy = von_neumann(eve[0]) + von_neumann(eve[1]) - von_neumann(eve[0] + eve[1])
    kept = np.sum(np.abs(amplitudes) ** 2, axis=2)
    assert result.p_pass == pytest.approx(kept.sum())
    assert (
        0.5 * true_entropy
        < result.lower + kept.sum() * h(kept.trace() / kept.sum())
        <= true_entropy
    )


def test_a_receiver_that_cannot_see_several_photons_is_refused():
    protocol = qkdrate.Protocol(**bb84_description(bob={"detectors": {"0Z": [1, 0], "1Z": [0, 1]}}))
    with pytest.raises(qkdrate.InputError, match="without ever giving two clicks"):
        qkdrate.rate(protocol)


def test_click_patterns_in_any_order_and_none_missing():
    patterns = [
        "+".join(c[::-1]) for size in (2, 3, 4) for c in itertools.combinations(QUBIT, size)
    ]
    singles = np.round(1e8 * (0.98 * (BALANCED @ BALANCED.T) ** 2 * 2 + 0.005))
    frame = pd.DataFrame(singles, pd.Index(QUBIT, name="setting"), list(QUBIT)).assign(none=10**9)
    listed = frame.assign(**dict.fromkeys(patterns, 10))
    protocol = with_detectors(BALANCED)
    assert (
        qkdrate.rate(protocol, data=listed).lower
        == qkdrate.rate(protocol, data=frame.assign(multiple=110)).lower
        > 0
    )
    with pytest.raises(qkdrate.InputError, match=r"no count for the outcome '0Z\+1Z'"):
        qkdrate.rate(protocol, data=listed.drop(columns="1Z+0Z"))


@pytest.mark.exhaustive
def test_the_table_top_experiment(outside):
    """An independent estimate bounds the single-photon yields first, so one step is no worse."""
    counts = outside / "drone-qkd/tabletop-counts.csv"
    for epsilon, estimate in ((1e-5, 2.14e-3), (3e-4, 0)):
        result = qkdrate.rate(TABLETOP, data=counts, epsilon=epsilon)
        assert estimate < result.rate < result.p_pass * 0.427 / np.expm1(0.427)
    assert "c = 0.29115" in str(result)
    # A separate model of the one-step program, which shares no code with ours, reached these.
    for covers, attained in (("setting", 3.6425e-3), ("single-photons", 3.3109e-3)):
        found = qkdrate.rate(TABLETOP, data=counts, epsilon_covers=covers).lower
        assert 0.998 * attained < found <= attained
    with pytest.raises(qkdrate.ImpossibleData, match=r"--weakest-floor 0\.\d"):
        qkdrate.rate(TABLETOP, data=counts, weakest_floor=1)
