"""Rewrite the manual's tables of parameters from the table in the code.

In a page, each stands below a line such as `<!-- parameters: source -->`, which names its group.
"""

import re
from pathlib import Path

from qkdrate.protocol.parameter_table import PARAMETERS, Definition, Group, Shape

DOCS = Path(__file__).resolve().parents[1] / "docs"
TABLE = re.compile(r"(?m)^(<!-- parameters: (.+) -->\n)(?:\n(?:\|.*\n)+)?")
# Few users need these, so the tables leave them to --help. The manual names each where it matters.
LEFT_TO_HELP = {
    *("alpha_bob", "alice_share", "pz_alice", "pz_bob", "pairs"),
    *("splitter", "visibility", "dimension", "rotation", "max_loss_db"),
}


def table_row(row: Definition) -> str:
    option = f"{row.flag} {row.metavar}" if row.has_flag else f"--set {row.name}={row.metavar}"
    if row.shape is Shape.SWITCH:
        option = row.flag
    meaning = row.help[0].upper() + row.help[1:]
    if row.choices:
        meaning += f" ({', '.join(f'`{choice}`' for choice in row.choices)})"
    return f"| `{option}` | {meaning} | {row.shown_default} |\n"


def with_current_tables(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        group = (row for row in PARAMETERS.values() if row.group is Group(match[2]))
        rows = (table_row(row) for row in group if row.name not in LEFT_TO_HELP)
        heading = "| Option | Meaning | Default |\n|---|---|---|\n"
        return f"{match[1]}\n{heading}{''.join(rows)}"

    return TABLE.sub(table, page)


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        text = path.read_text(encoding="utf-8")
        if (current := with_current_tables(text)) != text:
            path.write_text(current, encoding="utf-8")
