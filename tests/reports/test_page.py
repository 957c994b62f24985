import base64
import datetime
import html
import json
import re
import shutil

import pytest

import qkdrate
from helpers import IDEAL, QUBIT, REFERENCE, TABLES, bb84_description, h, read_csv
from qkdrate.reports import typeset

MARKUP = '<img src=x onerror="document.title=1">{{7*7}} $\\nonsense$ --></svg>'
CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


def downloads(page):
    links = re.findall(r'download="([^"]+)" href="data:application/json;base64,([^"]+)"', page)
    return {name: base64.b64decode(content) for name, content in links}


def words(markup):
    """The text as it is read, with a ^ before each exponent."""
    text = re.sub(r"<[^>]*>", "", markup.replace("<sup>", "^"))
    return " ".join(html.unescape(text).split())


def table_rows(page, kind):
    """The cells of each row below the headings."""
    table = re.search(rf'(?s)<table class="{kind}.*?</thead>(.*?)</table>', page)[1]
    rows = re.findall(r"(?s)<tr.*?</tr>", table)
    return [list(map(words, re.findall(r"(?s)<t[hd].*?</t[hd]>", row))) for row in rows]


def report_of(result, folder):
    qkdrate.save_report(result, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture
def no_sweeps(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr("qkdrate.reports.page.sweep", lambda result, name: None)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A length whose table is in a folder that the page must not name."""
    path = tmp_path_factory.mktemp("private-folder") / "monday <1>.csv"
    path.write_text("basis,detections,errors\nZ,640000,6400\nX,40000,400\n")
    return qkdrate.length("bb84", data=path, pz=0.8, pulses=1e7, epsilon=1e-7, clock_rate=1e6)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("there is no chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_report_in_a_browser(browser, tmp_path):
    label = "<b>0X</b>"
    states = {label if name == "0X" else name: vector for name, vector in QUBIT.items()}
    protocol = qkdrate.Protocol(**bb84_description(alice={"states": states}), name=MARKUP)
    result = qkdrate.rate(protocol, distance=50, epsilon=1e-5, noise=0.02)
    qkdrate.save_report(result, tmp_path / "report.html")

    page = browser.new_page(viewport={"width": 320, "height": 640})
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto((tmp_path / "report.html").as_uri())
    assert (requests, complaints) == ([page.url], [])
    assert page.title() == page.inner_text("h1") == f"Secret-key rate of {MARKUP}"
    assert label in page.inner_text("#inputs")
    assert page.locator("img, b, script").count() == 0
    assert all(premise in page.inner_text("#premises") for premise in result.assumptions)
    assert "not security claims" in page.inner_text("#budget")
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert [svg.bounding_box()["width"] > 250 for svg in page.locator("svg").all()] == [True] * 2

    with page.expect_download() as started:
        page.click("#certificate a")
    name = started.value.suggested_filename
    started.value.save_as(tmp_path / name)
    assert qkdrate.verify(tmp_path / name).lower == result.lower
    page.emulate_media(media="print")
    assert page.get_by_text(f"qkdrate verify {name}").is_visible()
    assert not page.locator("#certificate a").is_visible()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_report_shows_every_count_and_says_what_would_help(cli, tmp_path):
    line = "rate bb84 --pz 0.8 --delta 0.1 --epsilon 0.02 --report run.html --data"
    assert cli(line, TABLES / "counts-1e9.csv")[0] == 0
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    counts = [int(row["count"]) for row in read_csv(TABLES / "counts-1e9.csv")]
    assert all(f">{count:,}</td>" in page for count in counts)
    assert "What would help most: with epsilon = 0" in page
    assert re.findall(r'aria-label="The key rate against (\w+)"', page) == ["ε"]
    assert "://" not in page


def test_the_report_of_curves_proves_each_point(tmp_path):
    frame = qkdrate.curve("bb84", [0, 50], scan={"noise": [0.04, 0.3]}, **IDEAL)
    qkdrate.save_report(frame, tmp_path / "curves.html")
    proven = {}
    for name, content in downloads((tmp_path / "curves.html").read_text("utf-8")).items():
        (tmp_path / name).write_bytes(content)
        verdict = qkdrate.verify(tmp_path / name)
        proven[verdict.parameters["distance"]] = verdict.lower
    assert proven == pytest.approx({0: 1 - 2 * h(0.02), 50: (1 - 2 * h(0.02)) / 10}, rel=1e-6)
    with pytest.raises(qkdrate.InputError, match="not a copy"):
        qkdrate.save_report(frame[:1], tmp_path / "part.html")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_from_the_report_of_a_plan_to_that_of_its_length(cli, tmp_path):
    source = "--delta 0.14 --epsilon 1e-6 --pz 0.9 --sample 0"
    channel = "--distance 50 --noise 0.02 --pulses 1e9"
    assert cli(f"rate bb84 {source} {channel} --report plan.html")[0] == 0
    plan = downloads((tmp_path / "plan.html").read_text("utf-8"))["plan.json"]
    (tmp_path / "plan.json").write_bytes(plan)
    line = "length plan.json --leaked 6608673 --report run.html --json --data"
    bits = json.loads(cli(line, REFERENCE / "blocks/as-planned.csv")[1])["key_bits"]
    assert bits == pytest.approx(46670133, rel=1e-4)  # reference/blocks/expected.csv
    page = (tmp_path / "run.html").read_text("utf-8")
    assert f"{bits:,} <span>bits</span>" in page
    steps = {row[0]: int(re.sub("[−,]", "", row[2])) for row in table_rows(page, "waterfall")}
    assert steps["Error correction"] == pytest.approx(6608673, abs=1)
    raw, *costs, key = steps.values()
    assert key == bits and raw - sum(costs) == pytest.approx(bits, abs=3)
    (tmp_path / "proof.json").write_bytes(downloads(page)["certificate.json"])
    assert qkdrate.verify("proof.json").key_bits == bits


@pytest.mark.slow
def test_the_result_and_its_caveats_come_before_the_devices(run, no_sweeps, tmp_path):
    page = report_of(run, tmp_path)
    order = ["result", "waterfall", "premises", "budget", "inputs", "certificate"]
    assert re.findall(r'<(?:section|div) id="(\w+)"', page) == order
    top = words(page[page.index("<main>") : page.index('id="waterfall"')])
    assert f"{run.key_bits:,} bits" in top and "An estimate" in top
    assert f"{run.key_bits // 10:,} bits a second" in top  # the run took 10 s
    assert "10,000,000 pulses, of which 640,000 are kept" in top
    assert "QBER1% in the kept rounds" in top and "secrecy 10^−10" in top


@pytest.mark.slow
def test_the_page_has_the_date_the_version_and_the_name_of_the_file(run, no_sweeps, tmp_path):
    before = datetime.date.today().isoformat()
    page = report_of(run, tmp_path)
    assert before <= re.search("<time>(.*)</time>", page)[1] <= datetime.date.today().isoformat()
    assert f"Report by qkdrate {qkdrate.__version__}" in page
    assert "<dd>monday &lt;1&gt;.csv</dd>" in page and "private-folder" not in page
    assert b"monday" not in downloads(page)["certificate.json"]
    (digest,) = (note for note in run.notes if "digest" in note)
    assert digest in words(page)


@pytest.mark.slow
def test_the_devices_table_has_each_premise_once_with_its_kind(run, no_sweeps, tmp_path):
    page = report_of(run, tmp_path)
    assert {words(page).count(premise) for premise in run.assumptions} == {1}
    rows = [row for row in table_rows(page, "devices") if len(row) == 3]
    assert sorted(text for _, text, _ in rows) == sorted(run.assumptions)
    for phrase, expected in {
        "has fidelity at least": ("Source", "Measured tolerance"),
        "no memory of earlier": ("Memory", "Idealisation Lifted by --correlations"),
        "No receiver leaks": ("Detectors", "Idealisation No option lifts it"),
        "The number of pulses": ("Run", "Condition on the run Lifted by --open-ended"),
        "are authenticated": ("Security", "Condition on the run"),
    }.items():
        assert [(part, kind) for part, text, kind in rows if phrase in text] == [expected]
    assert "Alice's 0Z = (1, 0), ε = 10^−7, sent with probability 0.4" in words(page)


@pytest.mark.slow
def test_the_waterfall_of_a_rate_and_the_caveat_on_memory(no_sweeps, tmp_path):
    page = report_of(qkdrate.rate("bb84", noise=0.1, **IDEAL), tmp_path)
    shares = [float(row[3].rstrip("%")) / 100 for row in table_rows(page, "waterfall")]
    assert shares == pytest.approx(
        [1, h(0.05), h(0.05), 1 - 2 * h(0.05)], abs=6e-4
    )  # Shor–Preskill
    assert "peer reviewed" not in page
    page = report_of(qkdrate.rate("bb84", correlations=1e-6, **IDEAL), tmp_path)
    assert page.index("Not peer reviewed") < page.index('class="facts"')


@pytest.mark.slow
def test_only_the_conic_points_of_both_methods_have_its_certificates(tmp_path):
    frame = qkdrate.curve("bb84", [0], method="both", jobs=1, **IDEAL)
    page = report_of(frame, tmp_path)
    proofs = [(row[1], row[-1]) for row in table_rows(page, "numbers")]
    assert proofs == [("conic", "download"), ("phase-error", "")]
    assert all(premise in words(page) for premise in frame.attrs["assumptions"])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_no_table_is_cut_off_at_any_width(browser, no_sweeps, tmp_path):
    report_of(qkdrate.rate("bb84", pz=0.8, delta=0.1, data=TABLES / "counts-1e9.csv"), tmp_path)
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    rightmost = "cells => Math.max(...cells.map(cell => cell.getBoundingClientRect().right))"
    for width in (320, 400, 580, 700, 1000):
        page.set_viewport_size({"width": width, "height": 640})
        assert page.eval_on_selector_all("th, td, dd", rightmost) <= width
        assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (typeset.lower_bound(1.239e-5), "1.23 × 10^−5"),
        (typeset.lower_bound(-1.231e-5), "−1.24 × 10^−5"),
        (typeset.upper_bound(1.231e-5), "1.24 × 10^−5"),
        (typeset.speed(12345.9), "12,345 bits a second"),
        (typeset.speed(0.12399), "0.123 bits a second"),
        (typeset.exact((1e10, 2.5e-7, 0.5, 0)), "10^10, 2.5 × 10^−7, 0.5, 0"),
        (typeset.exact(6608673.0), "6,608,673"),
        (typeset.exact("<b>"), "<b>"),
    ],
)
def test_numbers_have_one_style_and_are_rounded_to_the_safe_side(shown, expected):
    assert words(str(shown)) == expected


def test_a_premise_shows_numbers_in_the_pages_style_and_keeps_its_text():
    text = "Of 23500000 bits, 1 − 2e-07; arXiv:2510.13085, 0.1234567 and 2024."
    markup = str(typeset.verbatim(text))
    shown = re.findall(r'data-base="(.*?)" data-exponent="(.*?)"', markup)
    assert shown == [("23,500,000", ""), ("2&nbsp;×&nbsp;10", "−7")]
    assert re.sub("<.*?>", "", markup) == text


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_page_of_a_pass_names_its_profile(tmp_path):
    profile = tmp_path / "orbit 7.csv"
    profile.write_text("time (s),loss (dB)\n0,20\n10,20\n")
    plan = qkdrate.rate("bb84", loss_profile=profile, clock_rate=1e7, pz=0.9, sample=0, beta=0.01)
    qkdrate.save_report(plan, tmp_path / "pass.html")
    page = (tmp_path / "pass.html").read_text("utf-8")
    assert "orbit 7.csv" in words(page) and str(tmp_path) not in page
