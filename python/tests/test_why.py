"""`shapql.why` on made-up traffic with a planted spike or shift."""

import datetime

import numpy as np
import polars
import pytest

import shapql

RATE = "SUM(orders) / SUM(visits) AS conversion"
START, CAUSE = datetime.date(2024, 1, 1), "device = 'd1' AND country = 'c2'"


def traffic(days=(), seed=0, count=140):
    """With growth and busy weekends. On `days` the cause has a fifth of its orders."""
    draw = np.random.default_rng(seed)
    day, device, country = np.indices((count, 3, 4)).reshape(3, -1)
    visits = draw.poisson(20000 * (1 + day / 300) * np.where(day % 7 > 4, 1.5, 1))
    is_hit = np.isin(day, list(days)) & (device == 1) & (country == 2)
    rate = np.where(day % 7 > 4, 0.12, 0.1) * np.where(is_hit, 0.2, 1)
    names = {"device": [f"d{at}" for at in device], "country": [f"c{at}" for at in country]}
    dates = [START + datetime.timedelta(int(at)) for at in day]
    return polars.DataFrame(
        {"day": dates, **names, "visits": visits, "orders": draw.binomial(visits, rate)}
    )


def said(result):
    return " ".join(repr(result).split())


def first(result):
    return next(
        ((row["period"], row["player"]) for row in result.to_dicts() if row["place"] == 1), None
    )


@pytest.mark.parametrize("metric", [RATE, "SUM(orders)"])
def test_a_spike_and_a_shift_are_found_with_their_segment(metric):
    spike = shapql.why(traffic([47]), metric, time="day", by=["device", "country"])
    assert first(spike) == ("2024-02-17", CAUSE)
    assert "had a dip on Saturday 2024-02-17. It fell from" in said(spike)
    shift = shapql.why(traffic(range(100, 140)), metric, time="day", by=["device", "country"])
    assert first(shift) == ("2024-04-10", CAUSE)
    assert "had a lasting fall from Wednesday 2024-04-10" in said(shift)


def test_a_few_daily_sums_are_enough():
    found = shapql.why(
        traffic(range(100, 140)), "SUM(orders)", time="day", by="device", where="country = 'c2'"
    )
    assert first(found) == ("2024-04-10", "device = 'd1'")


def test_a_quiet_series_has_no_finding_and_runners_up_are_named():
    quiet = shapql.why(traffic(), RATE, time="day")
    assert first(quiet) is None
    assert "No day and no lasting shift stands out" in said(quiet)
    text = said(shapql.why(traffic([30, 90]), RATE, time="day"))
    assert "2024-01-31" in text and "2024-03-31" in text and "The runner-up is a dip" in text


def test_a_yearly_pattern_is_no_finding():
    months = [datetime.date(2020 + at // 12, at % 12 + 1, 1) for at in range(48)]
    noise = np.random.default_rng(0).normal(1, 0.01, (48, 2))
    rows = [
        (month, shop, 100 * noise[at, shop] * (3 if month.month == 12 else 1))
        for at, month in enumerate(months)
        for shop in (0, 1)
    ]
    sales = polars.DataFrame(rows, schema=["month", "shop", "amount"], orient="row")
    for years in (2, 4):
        assert "No month and no lasting shift" in said(
            shapql.why(sales.head(24 * years), "SUM(amount)", time="month")
        )


def test_an_unfinished_last_period_is_left_out():
    text = said(
        shapql.why(traffic(count=142), "SUM(orders)", time="day", period="week", by="device")
    )
    assert "The last week, 2024-05-20, is unfinished and left out" in text
    assert "No week and no lasting shift stands out" in text


def test_a_single_row_is_told_from_a_segment():
    draw = np.random.default_rng(1)
    sales = polars.DataFrame(
        {
            "id": range(4000),
            "week": [1, 2] * 2000,
            "shop": draw.integers(0, 5, 4000),
            "amount": draw.uniform(5, 15, 4000),
        }
    )
    asked = {"change": ("week = 1", "week = 2")}
    assert "does not rest on a few single rows" in said(shapql.why(sales, "SUM(amount)", **asked))
    sales[7, "amount"] = 9000
    assert (
        "Just 1 row carries" in (text := said(shapql.why(sales, "SUM(amount)", **asked)))
        and "id=7" in text
    )


def test_a_level_that_differs_everywhere_has_a_segment_and_one_that_does_not_has_its_worth():
    draw = np.random.default_rng(2)
    hour = draw.integers(0, 24, 20_000)
    flights = polars.DataFrame(
        {"hour": hour, "gate": draw.integers(0, 9, 20_000), "noise": draw.normal(5, 20, 20_000)}
    )
    assert "The segment hour " in said(
        shapql.why(
            flights.with_columns(delay=hour + flights["noise"]), "AVG(delay)", by=["hour", "gate"]
        )
    )
    (rest,) = shapql.why(flights, "AVG(noise)").to_dicts()
    assert rest["alone"] == pytest.approx(flights["noise"].mean())


def test_a_level_a_join_and_a_filter():
    session = shapql.Session()
    session.register("traffic", traffic(range(140)))
    session.register(
        "devices", polars.DataFrame({"device": ["d0", "d1", "d2"], "maker": ["x", "y", "x"]})
    )
    source = "traffic AS t JOIN devices AS d ON t.device = d.device"
    found = shapql.why(
        source, "SUM(t.orders) / SUM(visits)", by="d.maker", where="country = 'c2'", session=session
    )
    assert "lies below the rest" in said(found) or "lies above the rest" in said(found)
    assert {row["player"] for row in found.to_dicts()} <= {"maker = 'x'", "maker = 'y'", "(rest)"}
    assert sorted(round(row["alone"], 2) for row in found.to_dicts()) == [0.02, 0.11]


@pytest.mark.parametrize(
    ("metric", "time", "words"),
    [
        (RATE, "visits", r"is a number; write a date such as make_date"),
        (RATE, "device", r"is text; if it holds dates, write CAST\(device AS DATE\)"),
        (RATE, "dya", "in the time: .*dya"),
        ("orders", None, "no aggregate that gives a number; write one such as"),
        ("SUM(orders); DROP TABLE source", None, "cannot be read"),
    ],
)
def test_a_message_says_what_to_write(metric, time, words):
    with pytest.raises(shapql.Error, match=words):
        shapql.why(traffic(count=10), metric, time=time)


def test_a_notebook_and_a_plot_have_the_finding_and_the_series():
    result = shapql.why(traffic([47]), RATE, time="day")
    assert "had a dip on Saturday" in result._repr_html_() and "<polyline" in result._repr_html_()
    series, bars = result.plot(title="Costs $5 or $6").axes
    assert "had a dip on Saturday" in series.get_title(loc="left")
    assert len(series.lines[0].get_ydata()) == 140
    assert sum(bar.get_width() for bar in bars.patches) == pytest.approx(
        sum(row["shapley"] for row in result.to_dicts())
    )
