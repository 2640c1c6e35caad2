"""Write pump-lives.csv: the simulated lives of 80 pumps, for `buffer-line fit --lives`.

The true life is Weibull, with shape 2.5 and scale 1,000 running hours. Some pumps were already
running when records began, and some were still running, or had been taken out, when they ended.
"""

import csv
import random
from pathlib import Path

SHAPE = 2.5
SCALE = 1000
PUMPS = 80

rng = random.Random(0)
rows = []
while len(rows) < PUMPS:
    life = rng.weibullvariate(SCALE, SHAPE)
    entry = rng.uniform(0, 600) if rng.random() < 0.3 else 0
    watched_until = entry + rng.uniform(300, 1800)
    if life > entry:  # A pump that failed before records began is in no record.
        status = "failed" if life <= watched_until else "suspended"
        rows.append([f"P{len(rows) + 1:02}", round(min(life, watched_until)), status, round(entry)])

with Path("pump-lives.csv").open("w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerows([["pump", "age (h)", "status", "entry (h)"], *rows])
