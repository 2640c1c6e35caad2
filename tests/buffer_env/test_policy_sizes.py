"""A small policy file cannot take much memory, whatever it declares."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest

from agents import get_policy
from buffer_env import InputError, load_line, load_policy

LARGE = 2**24


def npy(array, version=None):
    file = io.BytesIO()
    np.lib.format.write_array(file, np.asarray(array), version)
    return file.getvalue()


def write(line, table, compression=zipfile.ZIP_DEFLATED, header=None):
    content = {"format": "buffer-line policy", "format_version": 1, "name": "p"}
    header = header or npy(json.dumps(content | {"line": line.to_dict()}).encode())
    with zipfile.ZipFile("p.npz", "w", compression) as archive:
        archive.writestr("header.npy", header)
        archive.writestr("table.npy", table)


def refusal(read):
    """The message, which must come before a megabyte is taken."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="^p.npz: ") as error:
            read()
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
    return str(error.value)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda: npy(np.zeros(LARGE, np.int8)), "not that of its line with 3,969 states"),
        (lambda: npy(np.zeros((3969, 4000), np.int8)), "shape (3969, 4000)"),
        (lambda: npy(np.zeros((3969, 25, 100), np.int8)), "shape (3969, 25, 100)"),
        (lambda: npy(np.zeros(3969, "S4000")), "damaged"),
        (lambda: npy(np.zeros(3969, np.int8)) + bytes(LARGE), "damaged"),
        (lambda: b"\x93NUMPY\x02\x00" + LARGE.to_bytes(4, "little") + bytes(LARGE), "damaged"),
    ],
)
def test_a_table_is_checked_against_its_own_line_unread(paper, table, message):
    write(paper, table())
    assert message in refusal(lambda: load_policy("p.npz"))


def test_a_header_is_checked_unread(paper):
    write(paper, npy(np.zeros(3969, np.int8)), header=npy(np.zeros(2**21, np.int8)))
    assert "damaged" in refusal(lambda: load_policy("p.npz"))


def test_only_numpys_compression_is_inflated(paper):
    write(paper, npy(np.zeros(LARGE // 4, np.int8)), zipfile.ZIP_BZIP2)
    assert "damaged" in refusal(lambda: load_policy("p.npz"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buffer.capacity": 9999}, "capacity 9999, not 8"),
        ({"upstream.machines": 9}, "upstream machines 9, not 2"),
    ],
)
def test_a_table_is_checked_against_the_line_that_it_is_for_unread(paper, changes, message):
    large = load_line("paper", changes)
    write(large, npy(np.zeros(large.states, np.int8)))
    assert message in refusal(lambda: get_policy(paper, "p.npz"))
