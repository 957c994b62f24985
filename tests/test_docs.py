"""Every page's snippets run, and print the figures that the page says they print."""

import re
import shlex
import shutil
import tomllib
from decimal import Decimal

import pytest

from helpers import ROOT, python
from qkdrate.cli.arguments import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'(?ms)^```(\w*)(?: title="(.*?)")?\n(.*?)^```')
COMMAND = re.compile(r"(?m)^(?:\./run )?((?:qkdrate |python examples/).*(?:\n *# prints .*)*)")
COMMIT = re.compile(
    r"(?<![\w.])(?!\d+e\d+\b)(?=\d*[a-f])(?=[a-f]*\d)([0-9a-f]{7,12}|[0-9a-f]{40})\b"
)
NUMBER = re.compile(r"(?<![\w.])-?(?:\d{1,3}(?:,\d{3})+(?![\d.])|\d+\.?\d*(?:e[-+]?\d+)?)")


def numbers(text):
    return [Decimal(word.replace(",", "")) for word in NUMBER.findall(text.replace("−", "-"))]


def missing_figures(snippet, output):
    """Those after `# prints` that are no number of the output, whether rounded or cut."""
    printed = numbers(output)

    def is_printed(figure):
        unit = Decimal(1).scaleb(figure.as_tuple().exponent)
        return any(
            abs(number - figure) <= unit / 2
            or (number * figure > 0 and 0 <= abs(number) - abs(figure) < unit)
            for number in printed
        )

    figures = numbers(" ".join(re.findall(r"# prints (.*)", snippet)))
    return [figure for figure in figures if not is_printed(figure)]


def test_a_figure_is_compared_at_the_digits_that_it_has():
    output = "rate 2.563789e-03, lower -4.6e-3, bb84 gives 1,204,551 bits"
    assert not missing_figures("# prints 2.563e-3 or 0.002564, −4.60e-3 and 1204551", output)
    wrong = "2.561e-3 2.565e-3 4.6e-3 84 204 1,204,550"
    assert missing_figures(f"qkdrate rate --pz 0.8  # prints {wrong}", output) == numbers(wrong)


def name(page):
    return page.relative_to(ROOT).as_posix()


def anchors(page):
    """Those that GitHub gives the page's headings."""
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"\]\(.*?\)", "", prose))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_pages_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    broken = []
    for link in re.findall(r"""(?:\]\(|src=")(?!https:)([^)"]+)""", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    links = re.findall(r"\]\((.*?)\)", index.read_text(encoding="utf-8"))
    assert set(PAGES) - {index.parent / link for link in links} == {ROOT / "README.md", index}


def test_a_commit_is_told_from_a_number():
    assert COMMIT.findall("release 50122b0 has 1000000, 1.5268838e-05, 12345e10") == ["50122b0"]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_page_names_no_commit_and_needs_no_files_but_the_examples(page):
    text = page.read_text(encoding="utf-8")
    assert COMMIT.findall(text) == []
    assert "../shared" not in text
    for _, _, body in BLOCK.findall(text):
        assert "tests/" not in re.sub(r".*pytest.*", "", body)


@pytest.mark.parametrize("page", PAGES, ids=name)
@pytest.mark.slow
@pytest.mark.exhaustive(every=6)
def test_a_pages_snippets_run(page, cli, capsys, tmp_path):
    """A block with a title is saved as that file, and one of text is the last command's output."""
    for folder in ("examples", "plot_data"):
        shutil.copytree(ROOT / folder, folder)
    namespace, output = {}, ""
    for kind, title, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            (tmp_path / title).write_text(body, encoding="utf-8")
        elif kind == "python":
            exec(body, namespace)
            output = capsys.readouterr().out
            assert not missing_figures(body, output), output
        elif kind == "toml":
            tomllib.loads(body)
        elif kind == "text":
            assert body == output
        elif kind == "sh":
            for command in COMMAND.findall(body.replace("\\\n", "")):
                output = run(command, cli, tmp_path)
                assert not missing_figures(command, output), f"{command}\n{output}"


def run(command, cli, folder):
    """What the command prints."""
    program, *words = shlex.split(command, comments=True)
    if program == "python":
        return python(*words).stdout
    words, saved = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
    if "THEIR" in command:  # it needs files that are not ours
        build_parser().parse_args(words)
        return ""
    status, output, errors = cli("", *words)
    assert status == 0, errors
    if saved:
        (folder / saved).write_text(output, encoding="utf-8")
    return output
