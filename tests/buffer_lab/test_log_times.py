"""However a log says when, it gives the clean file's result, or names the option that it needs."""

import random
from datetime import UTC, datetime, timedelta, timezone

import plant
import pytest

from buffer_env import InputError
from buffer_lab import LogFormat, fit

ROWS = plant.inspections(200, loads=(1,))
MONDAY = datetime(2025, 1, 6, 6)
SHIFT = timedelta(hours=8)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return fit(plant.write(ROWS, tmp_path_factory.mktemp("log") / "log.csv")).line


def fit_with(when, length="8h", header=("period",), **form):
    """`when` gives a period's cell, or its cells."""
    rows = [[*(when(p) if len(header) > 1 else [when(p)]), *rest] for p, *rest in ROWS]
    log = plant.write(rows, header=[*header, *plant.HEADER[1:]])
    return fit(log, log_format=LogFormat(period_length=length, **form))


def start(period):
    return MONDAY + period * SHIFT


def on_weekdays(period, a_day=2):
    days, shift = divmod(period, a_day)
    return MONDAY + timedelta(days // 5 * 7 + days % 5) + shift * SHIFT


@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%Y-%m-%d %H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%dT%H:%M:%S}-{1:%H:%M:%S}",
        "{0:%d.%m.%Y %H.%M} \N{EN DASH} {1:%H.%M} Uhr",
        "{0:%Y-%m-%d %H%M}-{1:%H%M}",
        "{0:%Y-%m-%d %H}-{1:%H}",
        "{0:%d %b %Y (%I:%M %p} to {1:%I:%M %p)}",
        "{0:%Y-%m-%d %H:%M} - {1:%Y-%m-%d %H:%M}",
    ],
)
def test_a_shifts_end_is_no_time_zone(clean, spelling):
    fitted = fit_with(lambda p: spelling.format(start(p), start(p + 1)))
    assert (fitted.line, fitted.warnings) == (clean, ())


@pytest.mark.parametrize(
    ("offsets", "spelling"),
    [
        ((1, 5, -3), "{0:%Y-%m-%d %H:%M} GMT{1:+}"),
        ((1, 2), "{0:%d %b %Y %H:%M} (UTC{1:+03}:00)"),
        ((-5, -8), "{0:%Y-%m-%dT%H:%M}{1:+03}:00"),
        ((-5, -4), "{0:%Y-%m-%d %H:%M}{1:+03}:00"),
    ],
)
def test_time_zones(clean, offsets, spelling):
    def when(period):
        ahead = offsets[period % len(offsets)]
        moment = MONDAY + timedelta(hours=period)
        local = moment.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=ahead)))
        return spelling.format(local, ahead)

    assert fit_with(when, "1h").line == clean


@pytest.mark.parametrize(("hours", "opening"), [(8, 0), (8, 1.5), (12, 0), (24, 0), (168, 0)])
def test_any_time_within_the_period(clean, hours, opening):
    rng = random.Random(0)
    fitted = fit_with(
        lambda p: (
            MONDAY
            + timedelta(hours=opening + hours * (p + rng.random() * (0.8 if hours > 24 else 1)))
        ),
        f"{hours}h",
    )
    assert (fitted.line, fitted.warnings) == (clean, ())


@pytest.mark.parametrize(
    ("spelling", "names", "form"),
    [
        ("{:%Y-%m-%d} {}", ("Morning", "Afternoon", "Night"), {}),
        ("{:%d.%m.%Y} {}schicht", ("Früh", "Spät", "Nacht"), {}),
        ("{:%a %d %b %Y} shift {}", "123", {}),
        ("S{1} {0:%Y-%m-%d}", "123", {}),
        ("{:%Y-%m-%d} ({})", ("red", "green", "blue"), {"shifts": ["Red", "Green", "Blue"]}),
        ("{:%Y-%m-%d} {}", ("night", "early", "late"), {"shifts": ["night", "early", "late"]}),
    ],
)
def test_a_date_and_a_shift(clean, spelling, names, form):
    fitted = fit_with(lambda p: spelling.format(MONDAY + timedelta(p // 3), names[p % 3]), **form)
    assert (fitted.line, fitted.warnings) == (clean, ())


@pytest.mark.parametrize(
    ("length", "a_day", "hours"), [("1h", 3, None), ("4h", 3, None), ("2h", 2, "06:00-22:00")]
)
def test_a_shift_lasts_as_long_where_periods_are_shorter(length, a_day, hours):
    def day(period):
        return MONDAY + timedelta(period // a_day)

    names = ("early", "late", "night")
    form = {"length": length, "working_hours": hours}
    by_name = fit_with(lambda p: f"{day(p):%Y-%m-%d} {names[p % a_day]}", **form)
    assert by_name.line == fit_with(lambda p: day(p) + p % a_day * SHIFT, **form).line
    assert "Each shift was taken to last 8h" in str(by_name.notes)


def test_a_column_of_shifts_or_times(clean):
    def both(header, second, first=lambda p: f"{start(p):%Y-%m-%d}"):
        return fit_with(lambda p: [first(p), second(p)], header=("period", header))

    assert both("Shift", lambda p: f"{p % 3 + 1}.0").line == clean
    assert both("Time", lambda p: f"{start(p):%H:%M}").line == clean
    teams = both("Shift", lambda p: "ABCD"[p % 4], first=start)
    assert (teams.line, teams.columns_unused) == (clean, ("Shift",))
    assert "teams that rotate" in both("Shift", lambda p: "ABC"[p % 3]).warnings[0]
    with pytest.raises(InputError, match="--shifts"):
        both("Shift", lambda p: ("red", "green", "blue")[p % 3])


@pytest.mark.parametrize(
    ("spelling", "months"),
    [
        ("{d}. {m} {y}", "Januar Februar März April Mai Juni Juli"),
        ("{d}-{m}-{y}", "Jan Feb Mrz Apr Mai Jun Jul"),
        ("mar. {d} {m} {y}", "janv. févr. mars avr. mai juin juil."),
        ("{d} de {m} de {y}", "enero febrero marzo abril mayo junio julio"),
        ("{d} {m} {y}", "GEN FEB MAR APR MAG GIU LUG"),
        ("{d} {m} {y}", "jan feb mrt apr mei jun jul"),
        ("{d} {m} {y} r.", "stycznia lutego marca kwietnia maja czerwca lipca"),
    ],
)
def test_months_in_other_languages(clean, spelling, months):
    def when(period):
        day = MONDAY + timedelta(period)
        return spelling.format(d=day.day, m=months.split()[day.month - 1], y=day.year)

    assert fit_with(when, "1d").line == clean


@pytest.mark.parametrize("spelling", ["%b-%y", "%y-%b", "%B %Y", "%m/%Y", "%Y-%m"])
def test_months_with_no_day(clean, spelling):
    fitted = fit_with(lambda p: f"{datetime(2010 + p // 12, p % 12 + 1, 1):{spelling}}", "1month")
    assert fitted.line == clean


def test_running_hours(clean):
    rng = random.Random(0)
    rows = [[f"{ord(row[2]) * 13.7 + 8 * (row[0] + rng.random()):.2f}", *row[1:]] for row in ROWS]
    assert fit(plant.write(rows), log_format=LogFormat(period_length="8h")).line == clean
    assert fit_with(lambda p: f"{30_000 + 7.5 * p:,} h", "7.5h").line == clean
    assert fit_with(lambda p: 8 * p, header=("Hours",), columns={"period": "Hours"}).line == clean
    assert fit_with(lambda p: 8 * p, time_unit="h").line == clean
    assert fit_with(lambda p: f"{0.5 + 8 * p:.4E}").line == clean
    assert fit_with(lambda p: p).line == clean
    with pytest.raises(InputError, match="--time-unit spreadsheet for dates, --time-unit h"):
        fit_with(lambda p: 30_000.5 + 8 * p)
    assert fit_with(lambda p: 30_000.5 + 8 * p, time_unit="h").line == clean
    assert fit_with(lambda p: f"{45_000 + p / 3:.6f}", time_unit="spreadsheet").line == clean
    with pytest.raises(InputError, match="--time-unit period, or --time-unit h"):
        fit_with(lambda p: 8 * p)


def anywhere(period):
    return on_weekdays(period) + random.random() * SHIFT


@pytest.mark.parametrize(
    ("when", "length", "hours"),
    [
        (on_weekdays, "8h", "Mon-Fri 06:00-22:00"),
        (anywhere, "8h", "mon - fri 6-14, 14-22"),
        (lambda p: on_weekdays(p) + SHIFT, "8h", "Mon-Fri 06:00-22:00"),
        (lambda p: on_weekdays(p, 3), "8h", "Mon-Fri 06:00-06:00"),
        (lambda p: start(p // 2 * 3 + p % 2), "8h", "06:00-22:00"),
        (lambda p: on_weekdays(p, 1).date(), "1d", "Mon,Tue,Wed-Fri"),
        (lambda p: on_weekdays(p, 1).date(), "1d", "Mon-Thu 6-22; Fri 6-12"),
        (lambda p: on_weekdays(p, 1).date(), "8h", "Monday-Friday 08:00-16:00"),
        (lambda p: f"{on_weekdays(p):%Y-%m-%d} {p % 2 + 1}", "8h", "Mon-Fri 06:00-22:00"),
    ],
)
def test_closed_hours_do_not_count(clean, when, length, hours):
    random.seed(0)
    fitted = fit_with(when, length, working_hours=hours)
    assert (fitted.line, fitted.warnings) == (clean, ())
    with pytest.raises(InputError, match="follow the clock or the week.*--working-hours"):
        fit_with(when, length)
    assert fit_with(when, length, working_hours="Mon-Sun").line != clean


def test_gaps_at_random_follow_nothing():
    for seed in range(5):
        rows = plant.inspections(400, seed, gaps=(1, 2, 5, 9))
        log = plant.write([[start(period), *rest] for period, *rest in rows])
        assert fit(log, log_format=LogFormat(period_length="8h")).warnings == ()


def test_rows_outside_the_working_hours_are_named():
    fitted = fit_with(lambda p: start(p + 0.5), working_hours="Mon-Sat 06:00-06:00")
    assert len(fitted.rows_left_out["lies outside the working hours"]) > 30
    assert "outside --working-hours" in fitted.warnings[0]


@pytest.mark.parametrize("hours", ["", "weekdays", "Mon-Fri 25:00-26:00", "6-22 Mon-Fri", "Mon 6"])
def test_working_hours_that_cannot_be_read(hours):
    with pytest.raises(InputError, match="Mon-Fri 06:00-22:00"):
        fit_with(start, working_hours=hours)


def test_working_hours_need_dates():
    with pytest.raises(InputError, match="--working-hours is for dates"):
        fit_with(lambda p: p, None, working_hours="Mon-Fri")
