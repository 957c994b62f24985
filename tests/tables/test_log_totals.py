"""Rows and units of a log that would otherwise make a key too long."""

import pytest

from qkdrate import InputError
from qkdrate.tables.logs import read_log

ROWS = "1,{},Z,2000,20,500\n1,{},X,200,2,500\n"


def log(tmp_path, seconds, leaked="leaked"):
    path = tmp_path / "log.csv"
    rows = "".join(ROWS.format(second, second) for second in seconds)
    path.write_text(f"block,second,basis,detections,errors,{leaked}\n{rows}")
    return read_log(path, "block", "second")


@pytest.mark.parametrize(
    "label", ["total", "Total:", "sum", "Subtotal", "sub-total", "block total"]
)
def test_a_subtotal_is_not_added_to_its_terms(label, tmp_path):
    (block,) = log(tmp_path, [1, 2, label])
    assert list(block.pieces) == ["1", "2"] and block.parameters() == {"leaked": 1000}


@pytest.mark.parametrize("unit", ["octets", "bytes", "B", "kbit", "nats"])
def test_the_leak_must_be_in_bits(unit, tmp_path):
    assert log(tmp_path, [1], "leaked (bits)")[0].parameters() == {"leaked": 500}
    with pytest.raises(InputError, match="pulses or bits"):
        log(tmp_path, [1], f"leaked ({unit})")
