"""The commands on lines with several stages, crews and pauses, and under each criterion."""

from pathlib import Path

import numpy as np
import pytest

from agents import get_policy
from buffer_env import Layout, MachineRule, load_line
from buffer_lab import PolicyStructure
from buffer_lab.studies.rule_cards import card_of
from exact_solver import evaluate, solve

pytestmark = pytest.mark.usefixtures("files")

WORKSHOP = "advise workshop --state saw=3 --state lathes=D,1"
HUGE = "three-stage --set first.buffer.capacity=9000 --set second.buffer.capacity=9000"


def test_advise_sends_the_crews_and_names_who_waits(run):
    command = "advise one-crew --state upstream=D,D --downstream 1,1 --level 0"
    advice = run(f"{command} --json").json
    repair = {"group": "upstream", "condition": "D", "kind": "repair", "starts": True}
    assert (advice["jobs"], advice["waiting"]) == ([repair], {"upstream": 1})
    assert advice["free_crews"] == 0
    text = run(command).out
    assert "Crew 1 starts repair at upstream." in text
    assert "Waiting for a crew: 1 failed machine at upstream." in text
    busy = run("advise one-crew --upstream PM,4 --downstream D,1 --level 3").out
    assert "Crew 1 stays on PM at upstream." in busy


def test_advise_pauses_and_prices_each_other_choice_once(run):
    command = "advise pausable --upstream 1,1 --downstream D,D --level 12"
    advice, solution = run(f"{command} --json").json, solve("pausable")
    values = solution.action_values(Layout("pausable").encode_state("1,1", "D,D", 12))
    assert (advice["paused"], values[advice["action"]]) == (["upstream"], values.max())
    losses = [own["loss"] for own in advice["alternatives"]]
    assert losses == pytest.approx(np.unique(values.max() - values)[1:])
    assert "Pause upstream for this period." in run(command).out


@pytest.mark.parametrize(
    "rest",
    [
        "--state lathes=D,1 --level 4,2",
        "--state small=1 --state lathes.large=D --level lathes=2 --level saw.buffer=4",
    ],
)
def test_a_state_goes_by_stage_or_by_group(run, rest):
    advice = run(f"advise workshop --json --state saw=3 --state grinder=PM {rest}").json
    assert advice["state"] == (
        "saw 3 | buffer 4/4 | lathes.large D | lathes.small 1 | buffer 2/2 | grinder PM"
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{WORKSHOP} --level 4,2", "lacks grinder. Give all of it, as in: --state grinder=1"),
        (f"{WORKSHOP} --state grinder=1 --level saw=4", "lacks the level of lathes.buffer"),
        (f"{WORKSHOP} --state grinder=1 --level 0", "gives 1 number, and the line has 2 buffers"),
        (f"{WORKSHOP} --state grindr=1 --level 0,0", "Did you mean 'grinder'"),
        (f"{WORKSHOP} --state small=1", "lathes.small is given twice"),
        (f"{WORKSHOP} --level grinder=1", "no buffer after 'grinder'"),
        (f"{WORKSHOP} --level saw=1,saw.buffer=2", "gives saw.buffer twice"),
        (f"{WORKSHOP} --level 1,000", "could mean 1 or 1000"),
        ("advise --upstream 1,1 --downstream 1,1", "lacks the level of buffer"),
        ("advise --upstream 1,1 --downstream 1,1 --level 1.000", "could mean 1 or 1000"),
        ("advise --upstream 1,1 --downstream 1,1 --level full", "numbers of items"),
        ("advise one-crew --upstream PM,1 --downstream CM,1 --level 0", "crews is 1"),
        ("simulate workshop --upstream 1,1", "no stage or group 'upstream'"),
        ("simulate lone.json --level 2", "has no buffer"),
        ("structure workshop --level saw=2", "lacks lathes.buffer"),
        ("solve --discount 1", "below 1"),
        ("evaluate --policy random --discount 1.5 --horizon 5", "from 0 to 1"),
        (f"export {HUGE} --out a.npz", "750,307,707,261 states"),
        (f"solve {HUGE} --discount 0.9", "750,307,707,261 states"),
    ],
)
def test_bad_input_is_refused_with_its_cause(run, command, message):
    assert message in run(command, code=2).err


def test_a_line_too_large_to_solve_is_simulated(run):
    result = run(f"simulate {HUGE} --policy threshold:3,3,3 --periods 500 --level 5,9000 --json")
    assert 0 < result.json["throughput"] <= 4
    assert "buffer 5/9000 | second 1,1 | buffer 9000/9000" in result.err


@pytest.mark.parametrize(
    ("option", "best", "rule"),
    [
        ("--discount 0.98", 10504.111703, 10455.042843),
        ("--horizon 1000", 201717.558882, 200148.39462),
    ],
)
def test_a_discount_or_a_horizon_gives_the_reference_values(run, option, best, rule):
    assert run(f"solve {option} --json").json["value"] == pytest.approx(best, abs=1e-5)
    scored = run(f"evaluate --policy threshold:3,3 {option} --json").json
    found = [scored[key] for key in ("value", "optimal_value", "gap", "gap_percent")]
    assert found == pytest.approx([rule, best, best - rule, 100 - 100 * rule / best], abs=1e-5)


def test_a_total_is_scored_from_the_state_that_is_given(run):
    scored = run("evaluate --policy optimal --discount 0.9 --upstream D,D --level 3 --json").json
    best = solve(discount=0.9).values[Layout().index([4, 4, 0, 0, 3])]
    assert (scored["value"], scored["optimal_value"]) == pytest.approx((best, best))


def test_a_schedule_is_saved_scored_and_simulated(run):
    assert "4,802.533614 in 20 periods" in run("solve --horizon 20 --out s.npz").out
    assert "4,802.533614 in 20 periods" in run("evaluate --policy s.npz --horizon 20").out
    assert run("simulate --policy s.npz --json").json["periods"] == 20
    assert "a run of 20 periods" in run("simulate --policy s.npz --periods 21", code=2).err
    assert "periods left" in run("structure --policy s.npz", code=2).err


def test_evaluate_shows_the_rule_and_every_stage(run):
    scored = run("evaluate workshop --policy threshold:3,D,2 --json").json
    assert [list(row.values()) for row in scored["rule"]] == [
        ["saw.buffer", 0, 4, "3", []],
        ["lathes.buffer", 0, 2, "D", "2", []],
    ]
    text = run("evaluate workshop --policy threshold:3,3,3").out
    assert "224.219942" in text
    assert "repair at saw, then lathes, then grinder; then PM at saw" in text
    assert "no crew   paused" in text


def test_a_rule_card_has_a_row_for_each_change():
    rule = get_policy("pausable", "threshold:3,3")
    limits = np.where(np.arange(19) < [[5], [2]], [[4], [5]], 3)
    card = card_of(type(rule)("pausable", limits, "a", pauses={"upstream": np.arange(19) > 9}))
    assert card.text[1].rows == [
        ["0 to 1", "4", "never"],
        ["2 to 4", "4", "3"],
        ["5 to 9", "3", "3"],
        ["10 to 18", "3, and pause", "3"],
    ]


def test_the_structure_of_a_known_rule(shop):
    saw, _, pack = (stage.name for stage in shop.stages)
    rule = MachineRule(
        shop,
        pauses={saw: [0, 1, 1]},
        queue=[(pack, "repair")],
        **{saw: [[0, 0], [0, 1], [0, 1]]},
    )
    found = PolicyStructure(shop, rule)
    assert [tuple(vars(own).values())[1:6] for own in found.thresholds[:2]] == [
        (0, 0, "D", "D", "D"),
        (1, 2, "2", "2", "D"),  # A repair elsewhere takes the crew first.
    ]
    assert [tuple(vars(own).values())[1:5] for own in found.pauses] == [
        (0, 0, "never", "never"),
        (1, 2, "always", "always"),
    ]
    assert [own.holds for own in found.conclusions[6:]] == [True] * 3
    assert f"{pack} before {saw} in 54 of 54 states" in found.conclusions[8].evidence
    cells = found.table(saw, [1, 0]).cells
    assert [cells[own]["1 | 1 | 1"] for own in ("1", "2", "D")] == ["S", "P", "C"]
    assert [cells[own]["1 | 1 | CM"] for own in ("1", "2", "D")] == ["S", "S", "W"]


def test_failed_claims_on_crews_have_true_examples(shop):
    saw, _, pack = (stage.name for stage in shop.stages)
    chances = {saw: [0, 1], "repairs": {pack: 0}}
    rule = MachineRule(shop, queue=[(saw, "pm")], **chances)
    idle, pm_first, _ = PolicyStructure(shop, rule).conclusions[6:]
    assert (idle.holds, pm_first.holds) == (False, False)
    assert f"{pack}: D wait" in idle.evidence
    assert "start" not in idle.evidence
    assert f"{saw}: 2 start PM" in pm_first.evidence


@pytest.mark.parametrize(
    "line", ["shop.json", "lone.json", "paper --set flow=through --set buffer.capacity=0"]
)
def test_every_command_works_on_an_unusual_line(run, line):
    gain = run(f"solve {line} --json --out best.npz").json["gain"]
    assert run(f"evaluate {line} --policy best.npz --json").json["gain"] == pytest.approx(gain)
    run_of = run(f"simulate {line} --periods 20000 --json").json
    assert abs(run_of["mean_reward"] - gain) < 2 * run_of["half_width"]
    assert run(f"sensitivity {line} --jobs 1 --json").json["gain"] == gain
    assert "Holds" in run(f"structure {line} --plot map.svg").out
    assert "Shares of time" in run(f"evaluate {line} --policy run-to-failure").out
    run(f"export {line} --out a.npz")
    run(f"init a.toml --base {line}")
    assert run("solve a.toml --json").json["gain"] == gain


def test_names_stay_text(run, shop):
    saw, lathes, pack = (stage.name for stage in shop.stages)
    states = [f"--state={own}" for own in (f"{saw}=1", "old=1", "level=1", f"{pack}=D")]
    text = run("advise shop.json --level 1,1", *states).out
    assert f"Crew 1 starts repair at {pack}." in text
    assert f"{lathes}.old" in run("structure shop.json --subsystem", lathes).out
    run("sensitivity shop.json --jobs 1 --out a.csv --plot a.svg")
    assert f"\n'{pack}.operating_cost," in Path("a.csv").read_text()
    assert "&lt;b&gt;旋盤 $x$.old PM cost" in Path("a.svg").read_text()


def test_a_sweep_marks_the_best_of_several_buffers(run, shop):
    first, second = (f"{key}.capacity" for key in shop.buffers)
    result = run(
        "sweep shop.json --jobs 1 --json --vary crews=1:2 --vary",
        f"{first}=0:2",
        "--vary",
        f"{second}=0,1",
    )
    for crews in 1, 2:
        rows = [row for row in result.json["rows"] if row["crews"] == crews]
        [best] = (row for row in rows if row["best_capacity"])
        line = load_line(shop, {key: best[key] for key in ("crews", first, second)})
        assert evaluate(line, solve(line).policy).gain == pytest.approx(best["gain"])
        assert best["gain"] == pytest.approx(max(row["gain"] for row in rows))
    assert result.json["format_version"] == 2
