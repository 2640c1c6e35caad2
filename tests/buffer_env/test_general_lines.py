"""The keys of a general line and of a plant's units, and what they mean for states and actions."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from oracle import Oracle
from small_lines import general_line

from buffer_env import (
    InputError,
    Layout,
    MachineRule,
    load_line,
    load_policy,
    save_line,
    save_policy,
    simulate,
)
from buffer_env.line import NAMED_LINES
from buffer_env.policies import UniformPolicy

seeds = st.integers(0, 10**6)
BUFFER = {"capacity": 1, "holding_cost": 0}


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("workshop", {"sawe.machines": 2}, "sawe is not a key or a stage.*Did you mean 'saw'"),
        ("workshop", {"upstream.machines": 2}, "upstream is not a stage.*saw, lathes"),
        ("workshop", {"saw.name": "grinder"}, "two have the name 'grinder'. Give each"),
        ("workshop", {"saw.name": "crews"}, "'crews' has a meaning of its own"),
        ("workshop", {"saw.name": "a.b"}, "cannot be a name"),
        ("workshop", {"grinder.buffer": BUFFER}, "grinder.buffer: the last stage has no.*Remove"),
        ("workshop", {"saw.buffer": None}, "saw.buffer is missing"),
        ("workshop", {"crews": 0}, 'crews must be greater than or equal to 1.*write "unlimited"'),
        ("workshop", {"buffer.capacity": 3}, "2 buffers.*saw.buffer, lathes.buffer"),
        ("workshop", {"lathes.machines": 2}, "groups large, small.*lathes.large.machines"),
        ("workshop", {"lathes.small.machines": 0}, "lathes.small.machines must be greater"),
        ("workshop", {"saw.preventive.restores": [1, 0]}, "restores has 2 entries. Give 4"),
        ("workshop", {"saw.preventive.restores": [0.5, 0, 0, 0]}, "restores sums to 0.5"),
        ("workshop", {"flow": "buffered", "saw.buffer.capacity": 0}, 'capacity.*flow = "through"'),
        ("workshop", {"stages": [{"name": "drill", "machines": 2}]}, "no 'drill' to change"),
        ("paper", {"upstream.wear.mtbf": "9d", "upstream.wear_idle": "none"}, "needs a period"),
        ("plant", {"period": None}, "needs a period"),
        ("plant", {"period": 8}, "period: 8 is not a length of time"),
        ("plant", {"weld.corrective.duration": "8m"}, "weld.corrective.duration: '8m' is not"),
        ("plant", {"weld.corrective.duration": "1,500h"}, "could mean 1.5 or 1500"),
        ("plant", {"press.wear.mtbf": "3h"}, "press: wear.mtbf of 3h is too short"),
        ("plant", {"press.wear.sudden": 20}, 'sudden must be less than or equal to 1.*write "20%"'),
        ("plant", {"weld.buffer.capacity": 3}, "weld.buffer: the last stage has no.*Remove"),
        ("plant", {"crews": "inf"}, 'crews must be.*write "unlimited"'),
        ("plant", {"press.mtbf": "9d"}, "press.mtbf is not a key.*Write it as wear.mtbf"),
        ("plant", {"weld.duration": "9h"}, "as preventive.duration or corrective.duration"),
        ("plant", {"revenue_per_item": "2,5"}, "not '2,5'.*decimal point"),
        ("plant", {"weld.preventive": {"duration": "2h", "success": 1}}, "two spellings"),
        ("plant", {"lot_size": 25}, "press.nominal_rate of 37.5 rounds to 50.*auto"),
        ("plant", {"lot_size": "big"}, 'lot_size must be a number above 0 or "auto"'),
    ],
)
def test_a_bad_key_is_named_with_its_remedy(name, changes, message):
    with pytest.raises(InputError, match=message):
        load_line(name, changes)


def test_a_file_has_one_shape(paper):
    with pytest.raises(InputError, match="two shapes"):
        load_line(load_line("workshop").to_dict() | {"upstream": paper.to_dict()["upstream"]})


def test_the_papers_line_as_stages_is_the_same_and_is_written_in_format_1(paper):
    keys = paper.to_dict()
    first = {"name": "upstream", "buffer": keys["buffer"], "groups": [keys["upstream"]]}
    stages = [first, {"name": "downstream", "can_pause": False, **keys["downstream"]}]
    line = load_line({"revenue_per_item": 150, "flow": "buffered", "stages": stages})
    assert (line, line.format_version) == (paper, 1)
    assert line.to_dict() == keys | {"name": "line"}


def test_a_file_changes_its_bases_stages_by_name():
    Path("a.toml").write_text('base = "workshop"\nlathes.small.machines = 2')
    Path("b.toml").write_text('base = "a.toml"\n[[stages]]\nname = "saw"\nbuffer.capacity = 9')
    changes = {"lathes.small.machines": 2, "saw.buffer.capacity": 9}
    line = load_line("b.toml")
    assert line == load_line("workshop", changes)
    assert (line.groups["lathes.small"].machines, line.buffers["saw.buffer"].capacity) == (2, 9)


@pytest.mark.parametrize("name", NAMED_LINES)
@pytest.mark.parametrize("file", ["a.toml", "a.json"])
def test_a_named_line_is_saved_as_it_was_written(name, file):
    save_line(line := load_line(name), file)
    assert load_line(file).to_dict() == line.to_dict() | {"name": "a"}


def test_a_policy_for_a_general_line_is_saved_in_format_2():
    save_policy(rule := MachineRule("workshop", saw=[0, 0, 1, 1]), "p.npz")
    assert b'"format_version": 2' in np.load("p.npz")["header"].item()
    np.testing.assert_array_equal(load_policy("p.npz").table, rule.to_table().table)
    with pytest.raises(InputError, match="crews 2, not 3"):
        load_policy("p.npz", load_line("workshop", {"crews": 3}))


def test_what_a_plants_units_become():
    line = load_line("plant")
    press = line.groups["press"]
    assert (line.period, line.lot, line.lots(press.nominal_rate)) == (timedelta(hours=1), 12.5, 3)
    assert (press.preventive.success, press.preventive.cost) == (0.25, 100)
    np.testing.assert_array_equal(press.wear_idle, np.eye(5))
    wear = np.array(press.wear_loaded)[:4]
    visits = np.linalg.inv(np.eye(4) - wear[:, :4])[0]
    assert visits.sum() == pytest.approx(12 * 24)
    through_every_condition = np.prod([wear[i, i + 1] / (1 - wear[i, i]) for i in range(3)])
    assert through_every_condition * 0.8**0.25 == pytest.approx(1 - 0.2)


@pytest.mark.parametrize("text", ["90min", "1.5h", "1,5h", "1,5 hours", "1h 30min", "1.5\xa0H"])
def test_a_time_may_be_spelt_in_many_ways(text):
    line = load_line("plant", {"weld.preventive.duration": text, "weld.wear.sudden": "10 %"})
    assert line == load_line("plant", {"weld.preventive": {"success": 1 / 1.5}})


def test_a_key_replaces_its_bases_other_spelling(paper):
    line = load_line("plant", {"press.wear_loaded": paper.upstream.wear_loaded})
    assert line.groups["press"].wear_loaded == paper.upstream.wear_loaded
    line = load_line(paper, {"period": "8h", "upstream.corrective.duration": "2d"})
    assert line.upstream.corrective.success == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    ("changes", "lot"),
    [
        ({}, 1),
        ({"upstream.max_rate": 1.5}, 0.5),
        ({"lot_size": "auto"}, 1),
        ({"lot_size": 0.5}, 0.5),
    ],
)
def test_lots_are_automatic_only_where_a_rate_is_a_fraction(changes, lot):
    assert load_line("paper", changes).lot == lot


@pytest.mark.parametrize(
    ("key", "typed", "readings"),
    [
        ("buffer.capacity", "1.000", "1 or 1000"),
        ("buffer.capacity", '"1,200"', "1.2 or 1200"),
        ("upstream.nominal_rate", "4.500", "4.5 or 4500"),
    ],
)
def test_a_number_that_may_be_misread_is_refused_with_both_readings(key, typed, readings):
    Path("a.toml").write_text(f'base = "paper"\n{key} = {typed}')
    with pytest.raises(InputError, match=f"{key}.*could mean {readings}"):
        load_line("a.toml")


def test_people_count_items_and_observations_count_lots():
    layout = Layout("plant")
    state = layout.encode_state(press="3,CM", level=300)
    assert state.tolist() == [6, 2, 0, 24]
    assert layout.describe_state(state) == "press CM,3 | buffer 300/600 | weld 1"
    run = simulate("plant", MachineRule("plant"), 5, seed=0)
    assert (run.throughput, run.revenue) == (62.5, 2.5 * 62.5)


def test_crews_go_to_repairs_first_unless_a_rule_has_a_queue():
    layout = Layout("one-crew")
    state = layout.encode_state("3,1", "D,1", 4)
    assert layout.encode_action([0], [0], state) == 0b01_00
    assert layout.describe_action(0b01_01, state) == (
        "upstream: 3 run, 1 run | downstream: D start repair, 1 run"
    )
    assert MachineRule("one-crew", [0, 0, 1, 1], queue=["upstream"])(state) == 0b00_01
    with pytest.raises(InputError, match="2 machines are under maintenance, and crews is 1"):
        layout.encode_state("PM,1", "CM,1", 0)


@given(seeds)
def test_an_action_is_legal_if_all_that_it_names_starts(seed):
    line = general_line(seed, most_states=150)
    layout, oracle = Layout(line), Oracle(line)
    assume(not oracle.thetas)
    for state in oracle.states[:: 1 + len(oracle.states) // 20]:
        mask, states = layout.action_mask(state), layout.locate(state)[layout.buffers :]
        for action in range(oracle.actions):
            decided = oracle.decide(state, action)
            named = (action % 2**layout.machines).bit_count()
            assert mask[action] == (oracle.jobs(decided[0]) - oracle.jobs(state) == named)
            twin = int(layout.legal_action(states, action))
            assert mask[twin]
            assert oracle.decide(state, twin) == decided


@given(seeds)
def test_items_are_conserved_and_jobs_never_outnumber_crews(seed):
    keys = general_line(seed, most_states=3000)
    line, oracle, layout = load_line(keys), Oracle(keys), Layout(keys)
    asks = np.random.default_rng(seed).integers(layout.actions, size=(2, layout.states))
    run = simulate(line, asks[0] & asks[1], 200, seed).trajectory
    levels = run.observations[:, layout.machines :]
    np.testing.assert_array_equal(np.diff(levels.sum(axis=1)), (run.items_in - run.items_out)[:-1])
    assert np.all((levels >= 0) & (levels <= oracle.capacities))
    for state, action in zip(run.observations.tolist(), run.actions.tolist(), strict=True):
        assert oracle.jobs(oracle.decide(state, action)[0]) <= (line.crews or layout.machines)


@given(seeds)
def test_a_rule_runs_as_its_table_does(seed):
    line, rng = load_line(general_line(seed)), np.random.default_rng(seed)
    levels = dict(zip(line.stages, MachineRule(line).levels, strict=True))
    chances = {
        name: rng.random((levels[stage], group.conditions - 1)) < 0.3
        for stage in line.stages
        for name, group in stage.named_groups.items()
    }
    pauses = {own.name: rng.random(levels[own]) < 0.3 for own in line.stages if own.can_pause}
    rule = MachineRule(line, pauses=pauses, queue=[(line.stages[-1].name, "pm")], **chances)
    one, other = (simulate(line, own, 100, seed).trajectory for own in (rule, rule.to_table()))
    np.testing.assert_array_equal(one.actions, other.actions)


def test_a_uniform_policy_draws_every_legal_action_alike():
    policy, rng = UniformPolicy("workshop", "random"), np.random.default_rng(0)
    state = policy.layout.encode_state(saw="PM", lathes="D,2")
    mask = policy.layout.action_mask(state)
    drawn = policy.act(policy.layout.split(np.tile(state, (8000, 1))), rng)
    assert mask.sum() == 4 * 2
    np.testing.assert_allclose(np.bincount(drawn, minlength=32) / 8000, mask / 8, atol=0.015)
