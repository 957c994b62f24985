"""Files past a limit are refused, and odd ones are read, in little memory and work."""

import sys

import pytest

import qkdrate
from helpers import python
from qkdrate.files.toml import read_toml

CAPPED = """
import pathlib, resource, sys
import qkdrate
from qkdrate.tables import workbooks
qkdrate.rate
pages = int(pathlib.Path("/proc/self/statm").read_text().split()[0])
memory = pages * resource.getpagesize() + 300 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in sorted(pathlib.Path().iterdir()):
    try:
        qkdrate.rate(path) if path.suffix == ".toml" else qkdrate.rate("bb84", pz=0.5, data=path)
    except qkdrate.InputError as error:
        print(str(error).splitlines()[0])
"""
HEADER = "setting,outcome,count\n"
FILES = {
    "blank-rows.csv": (HEADER + "0Z,2Z,1\n" + ",,\n" * 1_000_000, "unknown outcome"),
    "brackets.csv": ("(" * 60_000 + "," + "[ " * 30_000, "no header"),
    "columns.csv": ((",".join(["0.125"] * 3000) + "\n") * 1000, "no header"),
    "commas.csv": ("1," * 5_000_000, "limit"),
    "digits.toml": ("a = 0." + "1" * 1_900_000, "limit"),
    "dots.toml": ("a" + ".a" * 40_000 + " = 1", "limit of 32 parts"),
    "nested.toml": ("a = " + "[" * 50_000, "nested too deeply"),
    "quoted-dots.toml": ("[a" + " . 'a'.\"b\"" * 40_000 + "]", "limit of 32 parts"),
    "returns.csv": ("a" + "\r" * 200_000 + "b", "limit"),
    "spaces.csv": (
        "a" + " " * 60_000 + "b,c\n" + HEADER + "0Z,0Z,1" + " " * 60_000 + "x",
        "number",
    ),
    "tables.toml": ("".join(f"a{i}{'.b' * 30}=1\n" for i in range(25_000)), "limit"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.slow
@pytest.mark.exhaustive
def test_refusals_under_a_cap_on_memory_and_time(tmp_path):
    for name, (text, _) in FILES.items():
        (tmp_path / name).write_bytes(text.encode())
    done = python("-c", CAPPED, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for line, (name, (_, cause)) in zip(done.stdout.splitlines(), FILES.items(), strict=True):
        assert name in line
        assert cause in line


def test_curly_quotes_are_blamed_only_where_they_are_the_cause(tmp_path):
    path = tmp_path / "protocol.toml"
    path.write_text("name = “mine”", encoding="utf-8")
    with pytest.raises(qkdrate.InputError, match="curly"):
        read_toml(path)
    path.write_text("# Alice’s states\nname = ", encoding="utf-8")
    with pytest.raises(qkdrate.InputError, match=r"Invalid value \([^)]*\)$"):
        read_toml(path)
