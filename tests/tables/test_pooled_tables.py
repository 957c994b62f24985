"""Sifted counts, gains and matched bases are read as typed, or refused with the reason."""

import re

import numpy as np
import pytest

import qkdrate
from helpers import HALF, QUBIT, ROOT, bb84_description
from qkdrate.tables.table import table_from_json, table_to_json

PLAIN = "intensity,basis,detections,errors\n0.5,Z,900,9\n0.5,X,100,2\n0.1,Z,80,3\n0.1,X,20,1\n"
THREE = {"intensities": (0.5, 0.1, 0.0)}
POLARISED = dict(zip("HVDA", QUBIT.values(), strict=True))


def counts(table):
    assert table_from_json(table_to_json(table)).rows == table.rows
    return sorted((r.basis, r.intensity, r.detections, r.errors, r.pulses) for r in table.sifted)


def cells(table):
    return {row.basis: {" ".join(cell) for cell in row.right} for row in table.sifted}


def mdi(states=QUBIT, announcements=("psi+", "psi-"), **more):
    kept = list(states)[:2]
    key = {"alice": kept, "bob": kept, "announcements": announcements, "shift": [1, 1]}
    user, relay = {"states": states}, {"announcements": announcements}
    return qkdrate.Protocol(alice=user, bob=user, relay=relay, key=key, **more)


def active(states, first="lin", second="diag"):
    def basis(labels):
        return {"povm": {label.lower() * 2: POLARISED[label] for label in labels}}

    bob = {"bases": {first: basis("HV"), second: basis("DA")}}
    key = {"alice": list(states)[:2], "bob": ["hh", "vv"]}
    return qkdrate.Protocol(alice={"states": states}, bob=bob, key=key)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("intensity,basis,detections,errors", "µ,Basis,Clicks,Bit errors"),
        PLAIN.replace("detections,errors", "sifted counts,m").replace("Z", "ZZ"),
        PLAIN.replace("detections,errors", "No. of detections,total errors"),
        PLAIN.replace("X", "x basis").replace("0.5", "signal (0.5)"),
        PLAIN + "0.5,ZX,300,150\n0.5,total,1300,161\n",
        PLAIN + "0.5,Subtotal:,1000,11\nSub-total,Z,980,12\nGrand total,,1100,15\n",
        "mu,n_Z,m_Z,n_X,m_X\n0.5,900,9,100,2\n0.1,80,3,20,1",
        "mu,Z clicks,errors (Z),nX,X-basis errors,QBER\n0.5,900,9,100,2,1\n0.1,80,3,20,1,4",
        "basis,n_mu,m_mu,n_nu,m_nu\nZ,900,9,80,3\nX,100,2,20,1",
        "n_Z_mu1;m_Z_mu1;n_X_mu1;m_X_mu1;$n_{Z,\\mu_2}$;m_Z_mu2;n_X_mu2;m_X_mu2\n900;9;100;2;80;3;20;1",
        "state,basis,right,wrong\nsignal,Z,891,9\nsignal,X,98,2\ndecoy,Z,77,3\nDecoy,X,19,1",
        "mu,basis_a,basis_b,n,m\n0.5,Z,Z,900,9\n0.5,X,X,100,2\n0.1,Z,Z,80,3\n0.1,X,X,20,1\n0.1,X,Z,5,2",
        "mu,basis,clicks,QBER (%)\n0.5,Z,900,1\n0.5,X,100,2\n0.1,Z,80,3.75\n0.1,X,20,5",
        "# columns: intensity, basis, detections, errors\n" + PLAIN,
        PLAIN.replace("basis,detections,errors", "Measurement basis,detection events,error events"),
        PLAIN.replace("intensity", "<n>").replace(
            "detections,errors", "Nr. of clicks,sifted errors"
        ),
        PLAIN.replace("0.5", "Signal state").replace("0.1", "decoy pulses"),
        'mu_k,"n_{Z,k}","m_{Z,k}",n_Xk,m_Xk\n0.5,900,9,100,2\n0.1,80,3,20,1',
        "basis,n (mu=0.1),m (mu=0.1),n (mu=0.5),m (mu=0.5)\nZ,80,3,900,9\nX,20,1,100,2",
        "mu,basis,no click,n,n (std),m\n0.5,Z,7,900,30,9\n0.5,X,7,100,10,2\n0.1,Z,7,80,9,3\n"
        "0.1,X,7,20,4,1",
    ],
)
def test_headings_as_people_write_them(table, text):
    assert counts(table(text, intensities=(0.5, 0.1))) == [
        ("X", "0.1", 20, 1, None),
        ("X", "0.5", 100, 2, None),
        ("Z", "0.1", 80, 3, None),
        ("Z", "0.5", 900, 9, None),
    ]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("mu,basis,no clicks,errors", "Columns not used: no clicks"),
        ("mu,basis,counts k,errors", "Columns not used: counts k"),
        ("mu,basis,counts,errors (std)", r"Columns not used: errors \(std\)"),
        ("mu,basis,counts (per min),errors", "in units of"),
        ("mu,basis,counts (s⁻¹),errors", "in units of"),
        ("mu,basis,counts (kbit),errors", "in units of"),
        ("mu,basis,counts,QBER (per mille)", "in units of"),
        ("mu,basis,counts (E6),errors", "in units of"),
        ("mu,basis,gain (milli),QBER", "in units of"),
        ("mu (nW),basis,counts,errors", "in units of"),
        ("intensity (relative),basis,counts,errors", "in units of"),
        ("flux,basis,counts,errors", "name it intensity"),
        ("|α|²,basis,counts,errors", "name it intensity"),
        ("mu,basis,N,detections", "twice, as 'N' and 'detections'"),
        ("mu,basis,good events,bad events", "no header found"),
    ],
)
def test_a_heading_that_means_something_else_is_not_taken_for_a_plain_one(table, header, message):
    with pytest.raises(qkdrate.InputError, match=message):
        table(f"{header}\n0.5,Z,900,9\n0.5,X,100,2")


def test_an_intensity_in_merged_cells_is_named(table):
    with pytest.raises(qkdrate.InputError, match=r"line 3 has no intensity.*merge no cells"):
        table(PLAIN.replace("0.5,X", ",X"))


def test_named_intensities_under_any_heading_of_a_table_of_settings(table):
    text = "type,setting,0Z,1Z,0X,1X,none\nsignal,0Z,9,1,5,5,900\ndecoy,0Z,2,0,1,1,900"
    read = table(text, intensities=(0.5, 0.1))
    assert [series.intensity for series in read.series] == ["0.5", "0.1"]
    with pytest.raises(qkdrate.InputError, match="Give their values"):
        table(text.rpartition("\n")[0])


def test_pulses_and_single_photons(table):
    assert counts(table("N_Z,n_Z,m_Z\n1e6,90,1")) == [("Z", None, 90, 1, 10**6)]
    assert counts(table("basis,n,m\nZ,90,1", intensities=0.3)) == [("Z", "0.3", 90, 1, None)]


@pytest.mark.parametrize(
    ("names", "given", "means"),
    [
        ("vacuum signal decoy", (0.5, 0.1, 0.0), "0 0.5 0.1"),
        ("signal decoy vacuum", (0.0002, 0.1, 0.5), "0.5 0.1 0.0002"),
        ("signal decoy vacuum", (0.5, 0.1), "do not fit"),
        ("signal decoy", (0.5, 0.1, 0.0), "0.5 0.1"),
        ("signal decoy_1 decoy_2", (0.5, 0.1, 0.01), "0.5 0.1 0.01"),
        ("μ ν ω", (0.5, 0.1, 0.01), "0.5 0.1 0.01"),
        ("0.5 0.1 vacuum", None, "0.5 0.1 0"),
        ("signal decoy", None, "--intensities 0.5,0.1,0"),
        ("signal decoy", (0.5, 0.1, 0.01), "do not fit"),
        ("signal vacuum", (0.5, 0.1), "do not fit"),
        ("decoy vacuum", (0.5, 0.0), "do not fit"),
        ("mu1 mu2", (0.1, 0.5), "do not fit"),
        ("0.5 0.2", (0.5, 0.1), "0.2 is none of the given"),
    ],
)
def test_names_of_intensities(table, names, given, means):
    text = "intensity,basis,n,m\n" + "".join(f"{name},Z,9,1\n" for name in names.split())
    options = {"intensities": given} if given else {}
    if re.fullmatch(r"[\d. ]+", means):
        assert [row.intensity for row in table(text, **options).sifted] == means.split()
    else:
        with pytest.raises(qkdrate.InputError, match=means):
            table(text, **options)


@pytest.mark.parametrize(
    ("heading", "pair"),
    [
        ("mu_a|mu_b", "0.5|0.1"),
        ("Alice|Bob", "signal|decoy"),
        ("intensity_bob|Alice's intensity", "decoy|signal"),
        *(("mu", pair) for pair in ("0.5_0.1", "0,5/0,1", "(0.5, 0.1)", "0.5,0.1", "5e-1-1e-1")),
        *(("mu", pair) for pair in ("signal-decoy", "μν", "mu_1 mu_2")),
    ],
)
def test_pairs_of_intensities(table, heading, pair):
    text = f"{heading}|basis|n|m\n{pair}|Z|9|1"
    assert table(text, mdi(), **THREE).sifted[0].intensity == "0.5_0.1"


def test_one_intensity_stands_for_both_users(table):
    read = table("mu;basis;n;m\n0,5;Z;9;1\nvacuum;Z;9;1", mdi())
    assert [row.intensity for row in read.sifted] == ["0.5_0.5", "0_0"]
    series = table("mu_a,mu_b,alice,bob,psi+,psi-,pulses\n0.5,0,0Z,1X,3,4,99", mdi()).series[0]
    assert (series.setting, series.intensity, series.counts["none"]) == ("0Z_1X", "0.5_0", 92)


def test_gains_are_widened_by_their_rounding(table):
    read = table("mu,basis,Q_mu,E_mu (%)\n0.5,Z,4.989e-3,1.02\n0.1,Z,0.001,2\n0,Z,0,")
    ends = [[float(end) for end in (*row.gain, *row.error_rate)] for row in read.sifted]
    assert not read.holds_counts
    assert ends[0] == pytest.approx([4.9885e-3, 4.9895e-3, 0.01015, 0.01025])
    assert ends[1] == pytest.approx([0.9995e-3, 1.0005e-3, 0.01995, 0.02005])
    assert ends[2] == pytest.approx([0, 5e-7, 0, 1])
    assert list(map(float, read.looser.sifted[1].error_rate)) == pytest.approx([0.015, 0.025])
    assert table_from_json(table_to_json(read)).rows == read.rows


def test_gains_as_a_paper_prints_them(table):
    printed = "μ,Basis,Gain Q_μ,error,QBER E_μ (%),error\n0.5,Z,4.9 × 10⁻³,1e-4,1.02,0.03"
    assert table(printed).sifted == table("mu,basis,gain,qber\n0.5,Z,0.0049,0.0102").sifted


def test_the_digits_of_an_error_rate_give_a_range_of_counts(table):
    assert counts(table("basis,clicks,qber\nZ,5000,0.0102")) == [("Z", None, 5000, 51, None)]
    read = table("basis,clicks,qber\nZ,50000,0.0102")
    assert counts(read) == [("Z", None, 50000, 512, None)]
    assert read.sifted[0].error_range == (508, 512)  # 507.5 to 512.5
    assert table("basis,clicks,qber\nZ,3,0.66").sifted[0].error_range == (1, 2)


BOTH = "basis,n,m\nZ,9,1\nX,9,1\n"


def test_right_cells_of_the_built_ins(table):
    same = {basis: {f"{bit}{basis} {bit}{basis}" for bit in "01"} for basis in "ZXY"}
    assert cells(table(BOTH + "Y,9,1", "six-state")) == same
    del same["Y"]
    assert cells(table(BOTH, delta=0.3)) == cells(table(BOTH, "passive-bb84")) == same
    row = table(BOTH, "three-state").sifted[1]
    assert (row.right, row.wrong) == ((("0X", "0X"),), (("0X", "1X"),))


def test_right_cells_follow_the_key_map_and_the_states(table):
    flipped = {"alice": ["0Z", "1Z"], "bob": ["1Z", "0Z"]}
    states = QUBIT | {"0X": QUBIT["1X"], "1X": QUBIT["0X"]}
    protocol = qkdrate.Protocol(**bb84_description(key=flipped, alice={"states": states}))
    assert cells(table(BOTH, protocol)) == {"Z": {"0Z 1Z", "1Z 0Z"}, "X": {"0X 1X", "1X 0X"}}
    tilted = {"a": [1, 0], "b": [0, 1], "c": [0.6, -0.8], "d": [0.8, 0.6], "e": [HALF, HALF * 1j]}
    expected = {"lin": {"a hh", "b vv"}, "diag": {"c aa", "d dd"}}
    assert cells(table(BOTH, active(tilted))) == expected
    assert cells(table("n_lin,m_lin,n_diag,m_diag\n9,1,9,1", active(tilted))) == expected
    with pytest.raises(qkdrate.InputError, match="setting d is about as near to another basis"):
        table(BOTH, active(tilted | {"d": [np.cos(np.pi / 8), np.sin(np.pi / 8)]}))


def test_a_key_from_both_bases_at_once_has_no_sifted_table(table):
    with pytest.raises(qkdrate.InputError, match="keeps other rounds"):
        table("basis,n,m\nA,9,1", ROOT / "examples/b92.toml", theta=0.9)


def test_right_cells_of_a_relay(table):
    """Table I of Lo, Curty and Qi, arXiv:1109.1473."""
    expected = {
        "Z": {"0Z_1Z psi+", "1Z_0Z psi+", "0Z_1Z psi-", "1Z_0Z psi-"},
        "X": {"0X_0X psi+", "1X_1X psi+", "0X_1X psi-", "1X_0X psi-"},
    }
    assert cells(table(BOTH, mdi())) == expected
    povm = {"povm": [[0, HALF, -HALF, 0], [0, HALF, HALF, 0]]}
    read = table(BOTH, mdi(POLARISED, ("s", "t"), channel=povm))
    assert cells(read)["D/A"] == {"D_A s", "A_D s", "D_D t", "A_A t"}
    with pytest.raises(qkdrate.InputError, match="nothing says what the relay measures"):
        table(BOTH, mdi(announcements=("s", "t")))


@pytest.mark.parametrize(
    ("text", "protocol", "message"),
    [
        ("mu,gain,qber\n0.5,0.1,0.01", "bb84", "no column says in which basis"),
        ("mu,n_Z,n_X,m_X\n0.5,9,9,1", "bb84", "each basis needs its detections and errors"),
        ("basis,gain,error\nZ,0.1,0.001", "bb84", "'error' as errors"),
        ("basis,clicks/s,errors\nZ,9,1", "six-state", "not used: clicks/s"),
        ("pulses,n_Z,m_Z\n99,9,1", "bb84", "how many pulses each basis"),
        ("setting,basis,n,m\n0Z,Z,9,1", "three-state", "not for each setting"),
        ("basis,gain,qber\nZ,0.1,0.01", "passive-bb84", "passive .* a gain is ambiguous"),
        ("basis,n,m,pulses\nZ,9,1,99", "passive-bb84", "passive .* pulses of a basis"),
        ("what,ever\n1,2", mdi(), "no header"),
    ],
)
def test_what_is_ambiguous_gets_a_table_that_works(table, text, protocol, message):
    with pytest.raises(qkdrate.InputError, match=message) as refusal:
        table(text, protocol)
    shown = re.findall(r"(?m)^  (.*)", str(refusal.value))
    assert len(table("\n".join(shown), protocol).sifted) == len(shown) - 1 >= 2


@pytest.mark.parametrize(
    ("text", "protocol", "message"),
    [
        ("basis,n,m\nZ,9,10", "bb84", "line 2: there are more errors, 10, than detections"),
        ("basis,n,m,pulses\nZ,9,1,8", "bb84", "more detections, 9, than pulses"),
        ("basis,n,m\nZ,,1", "bb84", "line 2: the count is empty"),
        ("basis,right,wrong\nZ,9,", "bb84", "line 2: a count is empty"),
        ("basis,n,m\nY,9,1", "bb84", "unknown basis 'Y'"),
        ("mu,basis,n,m\n0.5,Z,9,1\n0,,9,1", "bb84", "line 3 has no basis"),
        ("km,basis,n,m\n5,Z,9,1\n9,Z,8,1", "bb84", "line 3 repeats the basis Z of line 2.*km"),
        ("basis,gain,qber\nZ,0.1,1.02", "bb84", r"put \(%\) in its heading"),
        ("basis,N,M,E\nZ,1000000,500,0.05", "bb84", "are not the error rate"),
        ("basis,clicks (Hz),errors\nZ,9,1", "bb84", "units of 'Hz'"),
        ("mu_a,mu_b,basis,n,m\n0.5,0.5,Z,9,1", "bb84", "only Alice sends"),
        ("mu,nu,basis,n,m\n0.5,0.1,Z,9,1", mdi(), "if 'nu' is one user's intensity"),
        ("alice,bob,basis,n,m\n0.5,0.1,Z,9,1", mdi(), "if 'alice' is one user's intensity"),
        ("left,right arm,basis,n,m\nsignal,decoy,Z,9,1", mdi(), "mu_a and mu_b"),
        ("basis,n,m,double clicks\nZ,9,1,2", "bb84", "dropping multiple clicks"),
        ("mu_a,basis,n,m\n0.5,Z,9,1", mdi(), "mu_a and mu_b"),
        ("basis,n,m\nRL,9,1", ROOT / "examples/tabletop.toml", "multiple clicks"),
        ("setting,pulses,0Z,1Z\n0Z,99,9,", "bb84", "'1Z'. The key comes from it"),
        ("setting,0Z,1Z,0X,1X\n0Z,9,1,,", "bb84", "add a column pulses"),
    ],
)
def test_faults_are_named(table, text, protocol, message):
    with pytest.raises(qkdrate.InputError, match=message):
        table(text, protocol)


@pytest.mark.parametrize(
    "text",
    [
        "setting,pulses,0Z,1Z,0X,1X\n0X,99,,-,9,1",
        "setting,pulses,0X,1X,none\n0X,99,9,1,89",
        "setting,outcome,count,pulses\n0X,0X,9,99\n0X,1X,1,99\n0X,0Z,,99",
    ],
)
def test_outcomes_without_a_count_are_pooled_and_never_zero(table, text):
    (series,) = table(text).series
    assert (series.counts, series.pulses) == ({"0X": 9, "1X": 1}, 99)


def test_key_rounds_need_only_the_kept_outcomes(table):
    text = "round,setting,0Z,1Z,0X,1X,none\nkey,0Z,90,1,,,\n"
    key, _ = table(text + "test,0Z,9,0,5,5,900").series
    assert (key.counts, key.pulses) == ({"0Z": 90, "1Z": 1, "0X": 0, "1X": 0, "none": 0}, None)
    with pytest.raises(qkdrate.InputError, match="no count for the outcome '0X'"):
        table(text + "test,1Z,9,0,5,5,900")
