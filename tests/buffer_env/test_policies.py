import json
import random
from pathlib import Path

import numpy as np
import pytest

from buffer_env import (
    InputError,
    MachineRule,
    PolicyTable,
    load_line,
    load_policy,
    save_policy,
    tabulate,
)
from buffer_env.files import replacing, write_csv


def test_predict_gets_masks_if_it_takes_them(paper):
    class LastLegal:
        def predict(self, observation, deterministic=False, action_masks=None):
            assert deterministic
            return 48 - action_masks[:, ::-1].argmax(axis=1), None

    table = tabulate(paper, LastLegal(), observe="plain", mask="legal")
    assert (table([0, 0, 0, 0, 0]), table([4, 4, 4, 0, 0])) == (7 * 3 + 3, 7 * 6 + 5)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (np.zeros(5), "holds 3,969 actions"),
        (np.full(3969, 49), "State 0 has action 49"),
        (np.full((3969, 49), 0.5), "must sum to 1"),
        (np.full((3969, 49), np.nan), "must sum to 1"),
        (lambda observation: 60, "0 to 48"),
        (lambda observation: random.randrange(49), "two different actions"),
        (3, "is not a policy"),
    ],
)
def test_a_bad_policy_is_refused(paper, policy, message):
    with pytest.raises(InputError, match=message):
        tabulate(paper, policy)


def test_a_policy_fits_other_numbers_but_no_other_shape(optimum):
    assert tabulate("paper-as-written", optimum.policy) is optimum.policy
    with pytest.raises(InputError, match="capacity 8, not 18"):
        tabulate("costly-stock", optimum.policy)


@pytest.mark.parametrize("chance", [1, 0.3])
def test_a_saved_policy_comes_back_with_its_line(chance):
    line = load_line("paper", {"revenue_per_item": 7})
    table = tabulate(line, MachineRule(line, chance, 0, name="mine"))
    save_policy(table, "policy")
    loaded = load_policy("policy")
    assert (loaded.name, loaded.line) == ("mine", line)
    np.testing.assert_array_equal(loaded.table, table.table)


def write_version_1(line, table, **changes):
    """The format spelt out, so that a change to the writer cannot hide one to the reader."""
    header = {"format": "buffer-line policy", "format_version": 1, "name": "p", "line": line}
    np.savez("p.npz", header=json.dumps(header | changes).encode(), table=table)


def test_format_version_1_opens_and_a_later_one_is_refused(paper):
    write_version_1(paper.to_dict(), np.full(3969, 24))
    assert load_policy("p.npz")([0] * 5) == 24
    write_version_1(paper.to_dict(), np.full(3969, 24), format_version=5)
    with pytest.raises(InputError, match="format version 5.*Upgrade"):
        load_policy("p.npz")


def test_a_pickle_is_never_run(paper):
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("sprung"),)

    write_version_1(paper.to_dict(), np.array([Trap()]))
    with pytest.raises(InputError, match="damaged"):
        load_policy("p.npz")
    assert not Path("sprung").exists()


def test_damage_is_refused_or_harmless(optimum):
    save_policy(optimum.policy, "p.npz")
    content, refused = Path("p.npz").read_bytes(), 0
    for i in range(0, len(content), 7):
        for damaged in content[:i], content[:i] + bytes([content[i] ^ 16]) + content[i + 1 :]:
            Path("q.npz").write_bytes(damaged)
            try:
                np.testing.assert_array_equal(load_policy("q.npz").table, optimum.policy.table)
            except InputError:
                refused += 1
    assert refused > len(content) / 7 * 1.8


def test_a_table_cannot_be_changed_from_outside(paper):
    actions = np.zeros(3969, np.int32)
    table = PolicyTable(paper, actions)
    actions[0] = 5
    assert table([0] * 5) == 0


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else():
    def write():
        with replacing("a") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    Path("a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write()
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("a", "old")]


def test_text_in_a_csv_is_no_formula():
    write_csv("a.csv", [["=A1"], ["+1"], ["@x"], [" -2+3"], [-2], ["-"]])
    assert Path("a.csv").read_text().splitlines() == ["'=A1", "'+1", "'@x", "' -2+3", "-2", "-"]
