import json
from pathlib import Path

import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_lines import any_line, tiny

from buffer_env import InputError, Line, load_line, save_line
from buffer_env.files import decode


def with_row(number, row):
    matrix = list(load_line("paper").upstream.wear_loaded)
    matrix[number - 1] = row
    return {"upstream.wear_loaded": matrix}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_row(2, [0, 0.4, 0.3, 0.2, 0.2]), "upstream.wear_loaded: row 2 sums to 1.1"),
        (with_row(2, [0, -0.1, 0.6, 0.3, 0.2]), "wear_loaded row 2 entry 2 must be greater"),
        (with_row(3, [0, 0, 1]), "row 3 has 3 entries"),
        (with_row(5, [0.5, 0, 0, 0, 0.5]), "row 5 .* must be absorbing"),
        (with_row(1, [float("nan"), 0, 0, 0, 1]), "row 1 entry 1 must be a finite"),
        ({"revenue_per_item": float("inf")}, "revenue_per_item must be a finite"),
        ({"buffer.holding_cost": -1}, "buffer.holding_cost must be greater"),
        ({"buffer.capacity": 2.5}, "buffer.capacity must be a valid integer"),
        ({"buffer.capacity": True}, "buffer.capacity: must be a number"),
        ({"buffer.capacty": 3}, "buffer.capacty is not a key.*Did you mean 'capacity'"),
        ({"buffer": 3}, "buffer must be a table with the keys capacity"),
        ({"downstream.preventive.success": 0}, "downstream.preventive.success must be greater"),
        ({"upstream.max_rate": 4}, "max_rate .4. exceeds nominal_rate"),
        ({"upstream.operating_cost": [1, 2]}, "operating_cost has 2 entries. Give 4"),
        ({"upstream.wear_idle": [[1, 0], [0, 1]]}, "wear_idle has 2 rows"),
        ({"upstream.operating_cost": [1] * 100}, "101 conditions .* the limit is 100"),
        ({"upstream.wear_idle": np.eye(101)}, "101 conditions .* the limit is 100"),
        ({"a." * 3000 + "a": 1}, "limit of 12 parts"),
        ({"upstream.machines": 500}, "states .* would need .* of memory"),
    ],
)
def test_a_bad_value_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load_line("paper", changes)


def test_a_line_is_frozen_and_hashable(paper):
    with pytest.raises(pydantic.ValidationError):
        paper.buffer.capacity = 3
    assert {paper, load_line(paper.to_dict()), load_line("costly-stock")} - {paper} == {
        load_line("paper", {"buffer.capacity": 18, "buffer.holding_cost": 10})
    }


def test_max_rate_follows_the_nominal_rate_unless_it_is_given():
    assert load_line("paper", {"downstream.nominal_rate": 5}).downstream.max_rate == 5


def test_a_base_is_found_beside_the_file_that_names_it():
    Path("plant").mkdir()
    Path("plant/a.toml").write_text('base = "paper"\n[buffer]\ncapacity = 3')
    Path("plant/b.json").write_text(json.dumps({"base": "a.toml", "revenue_per_item": 9}))
    line = load_line("plant/b.json")
    assert line == load_line("paper", {"buffer.capacity": 3, "revenue_per_item": 9})
    assert line.name == "b"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", 'base = "a.toml"', "circle"),
        ("a.toml", 'base = "papr"', "Did you mean 'paper'"),
        ("a.toml", 'base = ""', "name is empty. Choose from: paper"),
        ("a.toml", "capacity = = 3", "a.toml: is not valid TOML.*line 1"),
        ("a.toml", "", "revenue_per_item is missing"),
        ("a.toml", 'format_version = 5\nbase = "paper"', "Upgrade"),
        ("a.json", '{"base": "paper", "base": "quad"}', "given twice"),
        ("a.json", "[1]", "one object"),
        ("a.toml", "#" * 2**22, "larger than the limit"),
        ("a.toml", "a." * 60_000 + "a = 1", "line 1 has more than the limit of 12 parts"),
        ("a.toml", "\n[" + """'a' . "\\"" . """ * 9000 + "a]", "line 2 has more than the limit"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_named(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_line(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_make_no_difference(paper, encoding):
    Path("a.toml").write_bytes('name = "Süd"\r\nbase = "paper"\r\n'.encode(encoding))
    assert (load_line("a.toml"), load_line("a.toml").name) == (paper, "Süd")


@pytest.mark.parametrize("text", ["№5", "ÜÖÄ", "€12 µm", "É", "“½”", ""])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32", "cp1252"])
def test_a_short_text_is_read_as_it_was_written(text, encoding):
    content = text.encode(encoding, "ignore")
    assert decode(content, Path("a")) == content.decode(encoding)


def test_rounded_rows_are_refused_unless_rescaling_is_asked_for():
    changes = with_row(3, [0, 0, 0.33, 0.33, 0.33])
    with pytest.raises(InputError, match="row 3 sums to 0.99, not 1.*--rescale-rows"):
        load_line("paper", changes)
    row = load_line("paper", changes, rescale_rows=True).upstream.wear_loaded[2]
    assert row == pytest.approx([0, 0, 1 / 3, 1 / 3, 1 / 3])
    with pytest.raises(InputError, match="sums to 0.6"):
        load_line("paper", with_row(3, [0, 0, 0.3, 0.3, 0]), rescale_rows=True)


def test_a_chain_of_bases_has_a_limit(paper):
    for number in range(17):
        base = f"{number - 1}.toml" if number else "paper"
        Path(f"{number}.toml").write_text(f'base = "{base}"')
    assert load_line("15.toml") == paper
    with pytest.raises(InputError, match="16.toml: has more than the limit of 16 bases"):
        load_line("16.toml")


@pytest.mark.parametrize("name", ["paper", "plant", "workshop", "pump", "inspected"])
def test_a_dump_and_a_copy_are_the_same_line(name):
    line = load_line(name)
    assert Line.model_validate_json(line.model_dump_json()) == line
    assert line.model_copy(update={"crews": 1}).states == load_line(name, {"crews": 1}).states


def test_every_key_counts_in_equality_unless_it_is_a_spelling():
    line = load_line("paper", {"period": "1h"})
    for key, value in {
        "flow": "through",
        "crews": 1,
        "callout_cost": 1,
        "lot_size": 0.5,
        "buffer.holding_cost": 2,
        "upstream.can_pause": True,
        "upstream.max_rate": 3,
        "upstream.inspection": "never",
        "upstream.preventive.restores": [0.5, 0.5, 0, 0],
    }.items():
        assert load_line(line, {key: value}) != line, key
    spelt = {"name": "x", "lot_size": 1, "upstream.corrective.duration": "5h"}
    assert load_line(line, spelt | {"upstream.preventive.restores": [1, 0, 0, 0]}) == line


def test_float_rounding_and_numpy_values_are_accepted():
    row = np.float32([0.1, 0.2, 0.3, 0.1, 0.3]).tolist()
    line = load_line("paper", with_row(1, row) | {"buffer.capacity": np.int64(3)})
    assert (list(line.upstream.wear_loaded[0]), line.buffer.capacity) == (row, 3)


def test_the_callers_dict_is_left_alone():
    data = tiny()
    load_line(data, {"buffer.capacity": 4}, rescale_rows=True)
    assert data == tiny()


@given(seed=st.integers(0, 10**6), name=st.sampled_from(["a.toml", "a.json"]))
def test_a_saved_line_comes_back(tmp_path_factory, seed, name):
    line, path = load_line(any_line(seed)), tmp_path_factory.mktemp("line") / name
    save_line(line, path)
    assert load_line(path) == line
