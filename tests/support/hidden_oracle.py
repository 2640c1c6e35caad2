"""Hidden conditions written a second time, by Bayes' rule in plain Python. See `oracle`."""

import copy

import numpy as np
from oracle import Oracle
from small_lines import any_line

SIGHTS = ["never", {"cost": 3}, {"cost": 1, "misgrading": 0.2}, {"cost": 0, "misgrading": 0.3}]


def hidden_line(seed, most_states=200, sight=None):
    """A random line on which some groups are hidden, and a few have no PM."""
    rng = np.random.default_rng([seed, 1])
    line = any_line(seed, most_states)
    groups = [group for _, group in Oracle(line).groups]
    for number, group in enumerate(groups):
        if sight or number == seed % len(groups) or rng.random() < 0.5:
            group["inspection"] = sight or SIGHTS[rng.integers(len(SIGHTS))]
        if rng.random() < 0.15:
            group["preventive"] = "none"
    if "upstream" in line:  # The oracle's stages are copies there.
        line["upstream"] = {k: v for k, v in groups[0].items() if k != "buffer"}
    return line


class HiddenOracle:
    """An observer of one run. It is told the actions and what shows, and never the truth."""

    def __init__(self, line):
        self.plain = Oracle(copy.deepcopy(line))
        self.groups = [self.plain.groups[n][1] for n in self.plain.group_of]
        self.stage_of = [self.plain.groups[n][0] for n in self.plain.group_of]
        self.hidden = [i for i, g in enumerate(self.groups) if "inspection" in g]
        self.paid = [i for i in self.hidden if self._sight(i).get("cost")]
        self.beliefs = {i: np.eye(self.plain.failed[i])[0] for i in self.hidden}
        self.ages = dict.fromkeys(self.hidden, 0.0)

    def step(self, seen, action, following):
        """The period's reward, and for each hidden machine the chance of what it then showed."""
        plain, count = self.plain, len(self.groups)
        works = [seen[i] < f or seen[i] == f + 3 for i, f in enumerate(plain.failed)]
        after = self._decided(seen, action, works)
        runs = [works[i] and after[i] == seen[i] for i in range(count)]
        paused = [s for bit, s in enumerate(plain.pausable) if action >> count + bit & 1]
        rates = [g.get("max_rate", g["nominal_rate"]) * runs[i] for i, g in enumerate(self.groups)]
        most = [
            sum(rate for rate, s in zip(rates, self.stage_of, strict=True) if s == stage)
            * (stage not in paused)
            for stage in range(len(plain.stages))
        ]
        flows = plain.flows(most, seen[count:])
        reward = plain.line["revenue_per_item"] * flows[-1]
        for stage, level in zip(plain.stages, seen[count:], strict=False):
            reward -= stage["buffer"]["holding_cost"] * level

        chances, called_out = [], False
        for i, group in enumerate(self.groups):
            stage, failed = self.stage_of[i], plain.failed[i]
            load = flows[stage] * rates[i] / (most[stage] or 1) / group["nominal_rate"]
            job = None
            if runs[i]:
                belief = self.beliefs[i] if i in self.hidden else np.eye(failed)[seen[i]]
                reward -= load * belief @ group["operating_cost"]
            elif after[i] != failed or not plain.crews:
                job = group["preventive" if after[i] == failed + 1 else "corrective"]
                reward, called_out = reward - job["cost"], True
            if i in self.hidden:
                bit = count + len(plain.pausable) + self.paid.index(i) if i in self.paid else 63
                inspected = bool(runs[i] and action >> bit & 1)
                reward -= inspected * self._sight(i).get("cost", 0)
                self.ages[i] = (self.ages[i] + load) * runs[i]
                chances.append(self._learn(i, load, runs[i], job, inspected, following[i]))
        return reward - called_out * plain.line.get("callout_cost", 0), chances

    def _sight(self, i):
        sight = self.groups[i]["inspection"]
        return {} if sight == "never" else sight

    def _decided(self, seen, action, works):
        plain = self.plain
        asked = [i for i in range(len(self.groups)) if action >> i & 1]
        repairs = [i for i in asked if plain.crews and seen[i] == plain.failed[i]]
        services = [i for i in asked if works[i] and self.groups[i]["preventive"] != "none"]
        busy = sum(not works[i] and seen[i] > f for i, f in enumerate(plain.failed))
        after = list(seen)
        for i in (repairs + services)[: plain.crews and plain.crews - busy]:
            after[i] = plain.failed[i] + (2 if i in repairs else 1)
        return after

    def _learn(self, i, load, runs, job, inspected, shown):
        group, failed = self.groups[i], self.plain.failed[i]
        mass = np.zeros(failed)
        if runs:
            wear = load * np.array(group["wear_loaded"]) + (1 - load) * np.array(group["wear_idle"])
            mass = self.beliefs[i] @ wear[:failed, :failed]
        elif job:
            mass = job["success"] * np.array(job.get("restores", np.eye(failed)[0]))
        if failed <= shown < failed + 3:
            self.beliefs[i] = 0 * mass
            return 1 - mass.sum()
        if inspected or self._sight(i).get("cost") == 0:
            wrong = self._sight(i).get("misgrading", 0) * (failed > 1)
            for truth in range(failed):
                neighbours = (truth > 0) + (truth < failed - 1)
                off = abs(truth - shown)
                mass[truth] *= 1 - wrong if off == 0 else wrong / neighbours if off == 1 else 0
        else:
            mass *= shown == failed + 3
        self.beliefs[i] = mass / mass.sum()
        return mass.sum()
