import json
import re
from decimal import ROUND_DOWN, Context

import pytest

import qkdrate
from helpers import REFERENCE, ROOT, read_csv
from qkdrate.reproduce.paper.published import read_published

CLEAN = "0 0.709026928\n12.5 3.9e-01\n100 0.00706829\n250 -1.2e-06\n"
POINTS = [(0, 0.709026928), (12.5, 0.39), (100, 0.00706829), (250, -1.2e-6)]

FORMS = {
    "clean": CLEAN,
    "header": "Distance (km) Rate (bits/pulse)\n" + CLEAN,
    "comments": "# made in 2025\n% by hand\n"
    + CLEAN.replace("\n", " # a point\n", 1)
    + "# the end",
    "tabs": "km\trate\n" + CLEAN.replace(" ", "\t"),
    "commas": "A title\n\ndistance,rate\n" + CLEAN.replace(" ", ", "),
    "semicolons": "km;rate\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas": CLEAN.replace(".", ","),
    "units and settings": "delta = 0.14\npd=1e-6\n2025 data\nkm,rate\n(km),(1/pulse)\n"
    + CLEAN.replace(" ", ","),
    "padded": "  " + CLEAN.replace(" ", "    ").replace("\n", " \n\n  "),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "third column": CLEAN.replace("\n", " 0.2\n"),
    "swapped and named": "key_rate,km\n" + re.sub(r"(\S+) (\S+)", r"\2,\1", CLEAN),
    "index column": ",0,1\n" + "".join(f"{i},{km},{rate}\n" for i, (km, rate) in enumerate(POINTS)),
    "no number at the end": CLEAN + "260 NaN\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_have_them(form, tmp_path):
    text = FORMS[form]
    (tmp_path / "t").write_bytes(text if isinstance(text, bytes) else text.encode())
    assert [point[:2] for point in read_published(tmp_path / "t")] == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "260 soon\n", "line 5"),
        (CLEAN + "260\n", "line 5"),
        ("0 0.7x\n5 0.5\n", "line 1"),
        ("0,0,709\n5,0,56\n", "decimal commas"),
        ("0.7 0\n0.07 50\n", "line 2.*not a distance and a rate"),
        ("nothing here\n", "no rows"),
        ("loss (dB),rate\n0,0.7\n", "not a distance in km"),
        ("km,rate (%)\n0,0.7\n", "not a rate in bits"),
        ("km,rate\n#DIV/0!,0.7\n5,0.5\n", "line 2"),
        ("km,rate\nNaN,0.7\n5,0.5\n", "line 2"),
        ("km,rate\nabout 0,0.7\n5,0.5\n", "line 2"),
    ],
)
def test_faults_are_named(text, message, tmp_path):
    (tmp_path / "t").write_text(text)
    with pytest.raises(qkdrate.InputError, match=message):
        read_published(tmp_path / "t")


@pytest.fixture
def theirs(tmp_path):
    """Tables made of the independent reference values, with the given factor on one curve."""

    def write(factor=1):
        (tmp_path / "theirs").mkdir(exist_ok=True)
        for file, scale in {"bb84e6.csv": factor, "MDID14E0eph.dat": 1, "bb84e3": 1}.items():
            rows = [
                row
                for row in read_csv(REFERENCE / "curves.csv")
                if row["curve"] == file.split(".")[0].lower()
            ]
            text = "".join(f"{row['km']} {float(row['lower']) * scale}\n" for row in rows)
            (tmp_path / "theirs" / file).write_text(text + "300 0\n" * (file == "bb84e3"))
        (tmp_path / "theirs/notes.md").write_text("not a table")

    return write


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_reference_curves_agree(cli, theirs, tmp_path):
    theirs()
    status, out, _ = cli("compare theirs --tolerance 2e-5 --jobs 1 --json")
    report = json.loads(out)
    assert status == 0
    assert [curve["above_upper"] for curve in report["curves"].values()] == [[], [], []]
    assert (len(report["missing"]), report["unknown"]) == (14, ["notes.md"])
    assert (tmp_path / "comparison.png").exists()


@pytest.mark.parametrize(
    ("factor", "agrees", "above"), [(1.03, False, 5), (0.97, False, 0), (1.005, True, 5)]
)
@pytest.mark.slow
def test_a_curve_that_is_off(theirs, tmp_path, factor, agrees, above):
    theirs(factor)
    comparison = qkdrate.compare(tmp_path / "theirs", jobs=1)
    summary = comparison.to_dict()["curves"]["bb84e6"]
    assert comparison.agrees == agrees == ("OFF" not in str(comparison))
    assert summary["largest_deviation"] == pytest.approx(factor - 1, rel=1e-4)
    assert len(summary["above_upper"]) == above


@pytest.mark.slow
@pytest.mark.exhaustive
def test_near_zero_a_small_shift_passes_and_false_key_does_not(cli, tmp_path):
    (tmp_path / "bb84e3").write_text("94.9 1e-5\n95 1e-6\n")
    assert cli("compare . --plot overlay.svg")[0] == 0
    (tmp_path / "bb84e3").write_text("110 1e-4\n")
    assert cli("compare . --plot overlay.svg")[0] == 1
    (tmp_path / "bb84e3.txt").write_text("0 0.5\n")
    assert "has both" in cli("compare .")[2]


PRINTERS = {
    "one digit": "{:.0e}".format,
    "two digits": "{:.1e}".format,
    "two digits, with no trailing zeros": "{:.2g}".format,
    "two digits, cut": lambda rate: Context(2, ROUND_DOWN).create_decimal(rate),
    "two digits, as a float in full": lambda rate: f"{float(f'{rate:.1e}'):.18e}",
    "two decimals": "{:.2f}".format,
    "three decimals, with no trailing zeros": lambda rate: round(rate, 3),
    "three decimals, cut": lambda rate: f"{rate:.12f}"[:5],
}


def compare_rows(folder, rows):
    (folder / "bb84e3").write_text("".join(f"{km} {rate}\n" for km, rate in rows))
    return qkdrate.compare(folder, jobs=1)


def stored_curve():
    """tests/reproduce/test_stored_results.py holds it against the independent reference."""
    lines = (ROOT / "plot_data/bb84e3").read_text().splitlines()
    return [tuple(map(float, line.split())) for line in lines]


@pytest.mark.parametrize("form", PRINTERS)
@pytest.mark.slow
@pytest.mark.exhaustive(every=4)
def test_few_digits_are_allowed_for_and_hide_no_curve_that_is_off(form, tmp_path):
    def printed(factor):
        rows = [(km, PRINTERS[form](factor * rate)) for km, rate in stored_curve()[:30:3]]
        return compare_rows(tmp_path, rows)

    honest = printed(1)
    assert honest.points["deviation"].abs().max() < 1e-6
    assert not honest.points["above_upper"].any()
    error = 0.3 if form == "one digit" else 0.04
    assert not printed(1 + error).agrees
    assert not printed(1 - error).agrees


@pytest.mark.parametrize(
    "rows",
    [
        [(0, "0")],
        [(0, "6.7e-01"), (50, "4.8e-02"), (60, "0.0e+00")],
        [(0, "0.672"), (5, "0.528"), (35, "0.1")],
        [(0, "0.672427"), (50, "0.0482023"), (70, "0.01"), (80, "0.00410497")],
    ],
)
def test_a_short_number_has_the_precision_of_its_column(rows, tmp_path):
    assert not compare_rows(tmp_path, rows).agrees


@pytest.mark.parametrize("spacing", ["even", "crowded"])
@pytest.mark.slow
def test_distances_that_were_evidently_rounded_are_allowed_for(spacing, tmp_path):
    rows = stored_curve()[::3]
    if spacing == "even":
        frame = qkdrate.curve("bb84", [i * 20 / 3 for i in range(5)], epsilon=1e-3, delta=0.14)
        rows = list(zip(frame["distance"], frame["rate"], strict=True))
    honest = compare_rows(tmp_path, [(round(km), rate) for km, rate in rows])
    assert honest.agrees and not honest.points["above_upper"].any()
    assert not compare_rows(tmp_path, [(round(km), 0.95 * rate) for km, rate in rows[1:]]).agrees


@pytest.mark.parametrize("distances", [(10, 20, 30, 40), (5, 10, 25, 50)])
def test_chosen_distances_are_exact(distances, tmp_path):
    rates = dict(stored_curve())
    comparison = compare_rows(tmp_path, [(km, 0.98 * rates[km]) for km in distances])
    assert comparison.points["deviation"].tolist() == pytest.approx([-0.02] * 4, rel=1e-4)
