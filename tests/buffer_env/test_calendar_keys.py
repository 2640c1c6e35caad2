"""The keys of a calendar and of demand: what they become, and what is refused."""

import copy
import pickle
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from buffer_env import InputError, Line, load_line, save_line
from buffer_env.line.keys import value_at
from buffer_lab import notes
from buffer_lab.store import Store
from buffer_lab.studies.grids import grid

WEEK = "Mon-Fri 06:00-22:00"
STORE = {"downstream.buffer": {"capacity": 6, "holding_cost": 4}}
RATES = {"rates": [1, 3], "chances": [0.5, 0.5]}


def shifts(**calendar):
    return load_line("paper", {"period": "8h", "calendar": calendar})


def key_of(line):
    return Store("s").beside("solve", {"line": line}, ".json").stem


def test_the_timetable_of_two_shifts():
    line = load_line("two-shifts", {"mill.hours": "Mon-Sat 06:00-22:00"})
    table = line.timetable
    day = [True] * 8 + [False] * 4
    assert table.start == timedelta(hours=6)
    assert table.runs.T.tolist() == [day * 6 + [False] * 12, day * 5 + [False] * 24]
    assert table.jobs.all()
    np.testing.assert_array_equal(table.overtime, ~table.runs[:, 1])
    assert (line.states, line.format_version) == (169_260, 4)


@pytest.mark.parametrize(
    ("calendar", "labels", "runs"),
    [
        ({"production": "Mon-Sun 06:00-22:00"}, ["06:00", "14:00", "22:00"], [1, 1, 0]),
        ({"production": "22:00-06:00"}, ["22:00", "06:00", "14:00"], [1, 0, 0]),
        ({"production": "always"}, ["00:00", "08:00", "16:00"], [1, 1, 1]),
        ({"production": "Always", "maintenance": "14-22"}, ["06:00", "14:00", "22:00"], [1, 1, 1]),
        ({"production": "Sun-Thu 22:00-06:00"}, ["Mon 22:00", "Tue 06:00", "Tue 14:00"], [1, 0, 0]),
    ],
)
def test_time_0_is_the_first_start_of_production(calendar, labels, runs):
    table = shifts(**calendar).timetable
    assert table.periods == (21 if table.is_weekly else 3)
    assert [table.label(time) for time in range(3)] == labels
    assert table.runs[:3, 0].tolist() == runs
    assert all(table.time_at(table.label(time)) == time for time in range(table.periods))


def test_times_as_people_spell_them():
    table = load_line("two-shifts").timetable
    for text in "Fri 18:00", "friday 6pm", " FRI. 18.00", "Fri, 6:30 PM", "Fri 19:59:59", "Fri 18":
        assert table.time_at(text) == 54
    assert (table.time_at("Mon 05:00"), table.time_at("Mon 12am")) == (83, 81)
    for text in "18:00", "Fri", "Fri 25:00", "Fri 18pm", "Freitag 18:00":
        with pytest.raises(InputError, match='time of the week. Write it as "Fri 18:00"'):
            table.time_at(text)


def test_the_store_and_the_backlog():
    line = load_line("to-order", {"demand.backlog": {"capacity": 8, "cost": 6}})
    assert list(line.buffers) == ["buffer", "downstream.buffer"]
    assert (line.room, line.backlog, line.demand.redraw) == ((4, 14), 8, 1 / 12)
    assert line.states == 2 * 5 * 15 * 21**2
    narrow = load_line(line, {"flow": "buffered", "downstream.buffer": "none"})
    assert [narrow.most_flow(i) for i in range(3)] == [4, 4, 3]
    narrow = load_line(narrow, {"demand.backlog.capacity": 2})
    assert (narrow.room, [narrow.most_flow(i) for i in range(3)]) == ((4, 2), [4, 2, 2])

    demand = {"rate": 60, "backlog": {"capacity": 400, "cost": 0.1}}
    assert load_line("two-shifts", {"buffer.capacity": 80, "demand": demand}).states == 1_367_100
    pump = load_line("pump", {"demand.rate": 1, "buffer": {"capacity": 2, "holding_cost": 0}})
    assert (list(pump.buffers), pump.room) == (["buffer"], (2,))


def test_demand_counts_in_the_lot():
    line = load_line("to-order", {"demand.rates": [0, 1.5]})
    assert (line.lot, line.capacities(2), line.room) == (0.5, [0, 3], (8, 12))


def test_a_line_is_its_timetable_however_that_is_spelt():
    line = shifts(production=WEEK)
    overtime = {"hours": "Mon 6-14", "cost": 5}
    same = shifts(production="monday - friday 6-14, 14-22", maintenance=WEEK, overtime=overtime)
    same = load_line(same, {"upstream.hours": WEEK})
    assert (same, hash(same), key_of(same)) == (line, hash(line), key_of(line))
    one, two = (load_line("to-order", {"demand.lasts": lasts}) for lasts in ("4d", 12))
    assert (one, key_of(one)) == (two, key_of(two))
    others = [
        load_line("paper"),
        shifts(production="Mon-Fri 07:00-23:00"),
        shifts(production=WEEK, maintenance="always"),
        *(shifts(production=WEEK, overtime={"hours": "Sat 6-14", "cost": c}) for c in (1, 2)),
        load_line(line, {"upstream.hours": "always"}),
        *(load_line(one, {"demand.lasts": lasts}) for lasts in (2, 3)),
    ]
    assert len({line, *others}) == len({*map(key_of, [line, *others])}) == 1 + len(others)


def test_lines_without_the_keys_keep_their_stored_results():
    assert (
        key_of(load_line("plant", {"press.wear.mtbf": "288h"}))
        == "fddfa47375b03946d5ac0cae59dd5d80"
    )
    assert key_of(load_line("paper")) == "30495ce77994383750f2c3f22b516302"
    assert load_line("to-order", {"demand": "none", "downstream.buffer": None}).format_version == 2


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        ("two-shifts", {"wash.hours": "always", "wash.wear.mtbf": "2w", "demand.rate": 60}),
        ("to-order", {"demand.rates": [0, 1, 2], "demand.chances": [0.3333333] * 3}),
        ("to-order", {"demand.rate": 2, "calendar.production": WEEK, "demand.hours": "always"}),
    ],
)
def test_what_is_written_reads_back(base, changes):
    line = load_line(base, changes)
    save_line(line, "a.toml")
    for twin in load_line("a.toml"), pickle.loads(pickle.dumps(line)), copy.deepcopy(line):
        assert (twin, twin.to_dict() | {"name": base}) == (line, line.to_dict())
    assert Line.model_validate_json(line.model_dump_json()) == line


def test_days_are_refused_with_the_hours_of_each_reading():
    with pytest.raises(InputError) as refusal:
        load_line(
            load_line("plant"), {"calendar.production": WEEK, "weld.corrective.duration": "1w"}
        )
    press, weld, repair = str(refusal.value).splitlines()
    assert press.startswith('press.wear.mtbf: "12d"')
    assert all(hours in press for hours in ('"288h"', '"192h"', '"137.14h"'))
    assert weld.startswith("weld.wear.mtbf")
    assert (repair.count('h"'), '"168h"' in repair, '"80h"' in repair) == (2, True, True)

    line = load_line("two-shifts")
    assert load_line(load_line(line, {"calendar": "none"}), {"calendar": line.calendar}) == line
    assert line.running_time("120h", "mill", "--age") == timedelta(days=5)
    with pytest.raises(InputError, match='--age: "1d" .* "16h" .* "24h"'):
        line.running_time("1d", "mill", "--age")


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        ("two-shifts", {"calendar.production": "weekdays"}, "calendar.production: 'weekdays' is"),
        ("two-shifts", {"calendar.maintenance": "6-22, Mon-Fri"}, "calendar.maintenance: '6-22"),
        ("two-shifts", {"calendar.maintenance": f"{WEEK},always"}, "calendar.maintenance: 'Mon"),
        ("two-shifts", {"calendar.overtime.hours": 8}, "calendar.overtime.hours: 8 is not"),
        ("two-shifts", {"wash.hours": "6-22 Mon, Sat 6-8"}, "wash.hours: '6-22 Mon"),
        ("two-shifts", {"wash.hours": "Mon-Fri 6-21"}, 'wash.hours: Mon 21:00 cuts.*period = "1h"'),
        ("two-shifts", {"calendar.prodution": WEEK}, "Did you mean 'production'"),
        ("two-shifts", {"calendar": WEEK}, "calendar must be a table with the keys production"),
        ("two-shifts", {"period": "1h"}, "calendar.overtime.cost = 50 "),
        ("two-shifts", {"demand.rate": 50}, "demand.rate of 50 rounds to 60"),
        ("paper", {"calendar.production": WEEK}, "calendar.production .* needs a period"),
        ("paper", {"calendar.maintenance": WEEK}, "calendar.production is missing. Add it: when"),
        ("paper", {"calendar.production": WEEK, "period": "1d"}, 'Use period = "8h"'),
        ("paper", {"calendar.production": "always", "period": "5h"}, 'a day .* period = "4h"'),
        ("paper", {"calendar.production": WEEK, "period": "1s"}, "604,800 periods.* 10,080"),
        ("paper", {"upstream.hours": WEEK}, "upstream.hours needs a calendar"),
        ("paper", {"demand.rate": 2}, 'downstream.buffer.capacity .* demand.backlog .* "through"'),
        ("paper", STORE, "downstream.buffer: .* add demand"),
        ("paper", STORE | {"demand": RATES | {"lasts": "4d"}}, "demand: lasts .* needs a period"),
        ("paper", STORE | {"demand": {"rates": [1, 3]}}, "demand: chances is missing. Give 2"),
        ("paper", STORE | {"demand": RATES | {"rate": 2}}, "demand: rate and rates are two"),
        ("paper", STORE | {"demand": {}}, "demand: rate is missing"),
        ("to-order", {"demand.hours": WEEK}, "demand.hours needs a calendar"),
        ("to-order", {"demand.chances": [0.5, 0.4]}, "demand.chances: sums to 0.9,"),
        ("to-order", {"demand.chances": [50, 50]}, 'demand.chances entry 1 .* write "50%"'),
        ("to-order", {"demand.rates": [1, 2, 3]}, "demand: chances has 2 entries. Give 3"),
        ("to-order", {"demand.rates": [1, -2]}, "demand.rates entry 2 must be greater"),
        ("to-order", {"demand.rates": [0, 0]}, "demand: rates .* nothing is ordered"),
        ("to-order", {"demand.lasts": "1h"}, "demand: lasts must be at least the period, 8h"),
        ("to-order", {"demand.lasts": 0.5}, "demand.lasts: must be a number of periods"),
        ("to-order", {"demand.backlog.capacity": 3}, "demand.backlog.cost is missing"),
        ("to-order", {"downstream.buffer.capacity": -1}, "downstream.buffer.capacity must be"),
        ("to-order", {"period": "4h"}, r"demand.rates = \[0.5, 1.5\]"),
    ],
)
def test_a_refusal_names_the_key(base, changes, message):
    with pytest.raises(InputError, match=message):
        load_line(base, changes)


def test_an_older_file_may_have_the_new_keys_as_names():
    data = load_line("workshop").to_dict() | {"format_version": 2}
    data["stages"][0]["name"], data["stages"][2]["name"] = "calendar", "demand"
    data["stages"][1]["groups"][0]["name"] = "hours"
    line = load_line(data, {"demand.machines": 2, "lathes.hours.machines": 2})
    assert [line.groups[name].machines for name in ("demand", "lathes.hours")] == [2, 2]
    assert (line.calendar, line.demand, line.format_version) == (None, None, 2)
    with pytest.raises(InputError, match="demand.rate: a stage has the name 'demand'.* Rename"):
        load_line(line, {"demand.rate": 2})


def test_a_grid_keeps_times_in_hours():
    line = load_line("two-shifts")
    vary = {"wash.wear.mtbf": "240h:240h:30min"}
    [(changes, _)] = grid(line, vary, {"mill.corrective.duration": "0.3*wash.wear.mtbf"})
    assert list(changes.values()) == ["240h", "72h"]
    assert value_at(line, "wash.wear.mtbf") == "300h"


def test_the_examples_in_a_new_file_work_and_are_told_in_a_plants_words():
    save_line(load_line("plant", {"press.wear.mtbf": "288h", "weld.wear.mtbf": "480h"}), "a.toml")
    text = Path("a.toml").read_text()
    Path("a.toml").write_text(text.replace("# calendar", "calendar").replace("# demand", "demand"))
    *_, week, orders = notes.translations(load_line("a.toml", {"weld.hours": "Mon-Sat 6-22"}))
    assert week.startswith("In a week, press runs 80h and weld runs 96h; jobs go on for 80h, and")
    assert week.endswith("after 168 periods, from Mon 06:00 on.")
    assert orders == "Customers order 62.5 items a period."
