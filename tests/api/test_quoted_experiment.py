"""The manual's figures for the table-top run, whose counts the manual's own test does not have."""

import re
import shlex

import pytest

from helpers import ROOT
from test_docs import missing_figures

SECTION = (ROOT / "docs/decoy.md").read_text(encoding="utf-8").split("## A real experiment")[1]


@pytest.mark.parametrize("position", range(3))
@pytest.mark.slow
@pytest.mark.exhaustive(every=3)
def test_a_command_prints_the_first_figure_of_its_paragraph(position, outside, cli):
    command = re.findall(r"(?m)^qkdrate (.*)", SECTION)[position]
    figure = re.findall(r"(?m)^\d\. .*?(\d\.\d+e-?\d)", SECTION)[position]
    name, protocol, flag, _ = shlex.split(command)
    counts = outside / "drone-qkd/tabletop-counts.csv"
    status, output, errors = cli("", name, str(ROOT / protocol), flag, str(counts))
    assert status == 0, errors
    assert not missing_figures(f"# prints {figure}", output), output
