import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle
from small_lines import any_line

from buffer_env import InputError, Layout

layout = Layout("paper")


@pytest.mark.parametrize(
    ("pair", "thetas"),
    [
        ("3,1", [0, 1, 2, 3]),
        ("2,2", [0, 1, 2, 3]),
        ("PM,2", [2, 3]),
        ("PM,PM", [3]),
        ("D,1", [4, 5]),
        ("PM,D", [5]),
        ("D,D", [6]),
    ],
)
def test_the_legal_actions_are_the_papers(pair, thetas):
    mask = layout.action_mask(layout.encode_state(pair, "D,D", 0))
    assert np.flatnonzero(mask).tolist() == [7 * theta + 6 for theta in thetas]


def test_a_state_is_read_in_any_order_and_described_worst_first():
    observation = layout.encode_state("1, 3", "2,pm", 4)
    assert observation.tolist() == [2, 0, 5, 1, 4]
    assert layout.describe_state(observation) == "upstream 3,1 | buffer 4/8 | downstream PM,2"
    assert layout.index([0, 2, 1, 5, 4]) == layout.index(observation)


def test_actions_are_encoded_decoded_and_described():
    state = layout.encode_state("3,1", "D,2", 4)
    assert layout.encode_action(upstream=[0], downstream=[1]) == 7 * 2 + 1
    assert layout.encode_action([0], [1], state) == 7 * 2 + 5
    assert layout.decode_action(7 * 2 + 5) == ([0], [1])
    assert layout.describe_action(7 * 2 + 5, state) == (
        "upstream: 3 start PM, 1 run | downstream: D repair, 2 start PM"
    )


def test_lists_of_states_do_as_well_as_arrays():
    states = [[0, 1], [0, 5]]
    np.testing.assert_equal(layout.after(states, 8), layout.after(np.array(states), 8))


@pytest.mark.parametrize("action", [49, -1, 1.5])
def test_what_is_no_action_is_not_taken_for_another(action):
    for read in layout.split_action, layout.to_bits, lambda own: layout.after([1, 5], own):
        with pytest.raises(InputError, match=f"0 to 48, not {action}"):
            read(action)


def test_a_fraction_is_not_taken_for_a_state():
    with pytest.raises(TypeError, match="float64"):
        layout.after([1.7, 1.7], 3)


def test_of_two_equal_machines_the_first_is_reported():
    assert layout.encode_action([1], [], layout.encode_state("3,3", "1,1", 0)) == 7 * 2


def test_other_lines_have_a_bit_for_each_machine():
    triple = Layout("triple")
    assert (triple.actions, triple.encode_action([0, 2], [1])) == (64, 0b010_101)
    mask = triple.action_mask(triple.encode_state("PM,D,1", "D,D,2", 0))
    assert np.flatnonzero(mask).tolist() == [0, 0b000_100, 0b100_000, 0b100_100]


@given(st.integers(0, 10**6))
def test_states_are_numbered_as_the_oracle_lists_them(seed):
    line = any_line(seed)
    own, states = Layout(line), Oracle(line).states
    assert list(map(tuple, own.observation(np.arange(own.states)))) == states
    assert [own.index(state) for state in states] == list(range(own.states))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layout.encode_state("5,1", "1,1", 0), "upstream has no condition '5'"),
        (lambda: layout.encode_state("1,1", "1", 0), "downstream has 2 machine"),
        (lambda: layout.encode_state("1,1", "1,1", 9), "level must be .* 0 to 8"),
        (lambda: layout.index([0, 0, 0, 6, 0]), "not a state"),
        (lambda: layout.index([0, 0, 0, 0.5, 0]), "not a state"),
        (lambda: layout.observation(3969), "0 to 3968"),
        (lambda: layout.decode_action(49), "0 to 48"),
    ],
)
def test_values_out_of_range_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
