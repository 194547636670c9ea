"""Times with zones and short years, and pandas' nullable columns."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmeta as jm
from jaxmeta.inference.observations import gather

# The clocks of central Europe went forward between these two.
MOMENTS = pd.DatetimeIndex(["2024-03-30 09:00", "2024-03-31 08:00"], tz="UTC")


@pytest.mark.parametrize(
    "stamps",
    [
        ("2024-03-30T09:00:00Z", "2024-03-31T08:00:00.000Z"),
        ("2024-03-30T10:00:00+01:00", "2024-03-31T10:00:00+02:00"),
        ("2024-03-30 10:00:00 +0100", "2024-03-31 10:00:00 +0200"),
        ("2024-03-30 10:00+01", "2024-03-31 13:30 GMT+5:30"),
        ("2024-03-30 05:30 -03:30", "2024-03-31 08:00 UTC"),
        ("2024-03-30 10:00:00 CET", "2024-03-31 10:00:00 CEST"),
        ("2024-03-30 10:00 Europe/Paris", "2024-03-31 10:00 Europe/Paris"),
        ("30/03/2024 10:00 +01:00", "31/03/2024 10:00 +02:00"),
        ("3/30/2024 5:00 AM EDT", "3/31/2024 4:00 AM EDT"),
        ("20240330T090000Z", "20240331T080000Z"),
        MOMENTS.tz_convert("Europe/Berlin"),
    ],
    ids=lambda stamps: str(stamps[1]),
)
def test_times_with_zones(saved, stamps):
    table = pd.DataFrame({"when": list(stamps), "n": [1, 2]})
    for given in (table, table.set_index("when"), saved(table.to_csv(index=False))):
        assert jm.read_series(given).index.tolist() == MOMENTS.tolist()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%d/%m/%Y %H:%M", "%d/%m/%Y %H:%M %z"])
def test_a_form_may_leave_out_the_time_of_day_or_the_zone(saved, form):
    path = saved("date,n\n30/03/2024 10:00 +01:00,1\n31/03/2024 10:00 +02:00,2")
    assert jm.read_series(path, dates=form).index.tolist() == MOMENTS.tolist()


def test_zones_that_leave_a_doubt(saved):
    for first, message in (("10:00", "no zone"), ("10:00 IST", "not known")):
        with pytest.raises(jm.FileError, match=f"{message}.*line 2"):
            jm.read_series(saved(f"time,n\n2024-03-30 {first},1\n2024-03-31 10:00Z,2"))
    local = jm.read_series(saved("time,n\n2024-03-30 10:00 IST,1\n2024-03-31 10:00 IST,2"))
    assert local.index[1] - local.index[0] == pd.Timedelta(days=1)


@pytest.mark.parametrize("form", ["%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%d/%m/%Y %H:%M"])
@pytest.mark.parametrize("year", [1965, 2021])
def test_short_years(saved, form, year):
    days = [pd.Timestamp(year, 6, day) for day in (10, 14, 28)]
    text = "date,n\n" + "".join(f"{day.strftime(form)},1\n" for day in days)
    assert jm.read_series(saved(text)).index.tolist() == days


@pytest.mark.parametrize(
    "form",
    [
        *("%Y/%m/%d %H:%M", "%Y.%m.%d %H:%M:%S", "%d %B %Y %H:%M", "%b %d, %Y %I:%M %p"),
        *("%a, %d %b %Y %H:%M:%S", "%d%b%Y %H:%M", "%m-%d-%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S.%f"),
    ],
)
def test_other_forms_of_dates_with_or_without_their_name(saved, form):
    moments = pd.to_datetime(["2021-06-03 00:30", "2021-06-14 12:00", "2021-07-01 17:45"])
    path = saved(pd.DataFrame({"date": moments.strftime(form), "n": 1}).to_csv(index=False))
    for dates in (None, form):
        assert jm.read_series(path, dates=dates).index.tolist() == moments.tolist()


@pytest.mark.parametrize(
    "cells", ["May,June", "08:30,09:30", "13/01/2024,01/14/2024", "2024-01-01 25:00,2024-01-02"]
)
def test_dates_are_neither_completed_nor_read_in_two_orders(saved, cells):
    with pytest.raises(jm.FileError, match=r"line [23]"):
        jm.read_series(saved("date,n\n{},1\n{},2".format(*cells.split(","))))


def test_the_advice_on_dates_settles_them(saved):
    path = saved("date,n\n21/06/10,1\n21/06/14,2")
    with pytest.raises(jm.FileError, match=r"year first.*--dates %y/%m/%d"):
        jm.read_series(path)
    assert jm.read_series(path, dates="%y/%m/%d").index[1] == pd.Timestamp(2021, 6, 14)
    assert (
        jm.read_series(saved("date,n\n20210610,1\n20210701,2"), dates="%Y%m%d").index[1].month == 7
    )


def test_nullable_columns_are_plain_numbers_everywhere():
    names = ["a", "b"]
    square = pd.DataFrame([[0, 0.5], [0.5, 0]], names, names)
    links = pd.DataFrame({"from": [1, 2], "to": [2, 1], "weight": [1, 3]})
    pair = jm.Landscape.from_edges([names])
    builders = [
        (square, lambda x: jm.Landscape.from_matrix(x, "row")),
        (square > 0, lambda x: jm.Landscape.from_matrix(x, "row")),
        (square, lambda x: jm.Landscape.from_distances(x, 1)),
        (square, lambda x: jm.Landscape.from_coordinates(x, 1)),
        (square, jm.read_landscape),
        (links, jm.read_landscape),
        (links, lambda x: jm.Landscape.from_edges([(0, 1), (1, 0)], x["weight"])),
        (square, lambda x: jm.models.StageStructured(pair, x, x)),
        (square, lambda x: jm.models.PredatorPrey(pair, d_N=x["a"], m=x[["b"]])),
        (square * [1, 0], lambda x: jm.models.FoodWeb(pair, x, "row")),
        (square.set_axis([0, 1]), lambda x: jm.Forcing.from_series(x.index, x)),
    ]
    for table, build in builders:
        plain, nullable = (jax.tree.leaves(build(x)) for x in (table, table.convert_dtypes()))
        for first, second in zip(plain, nullable, strict=True):
            assert_array_equal(first, second)
    with pytest.raises(ValueError, match=r"K0 must be .* but got nan at index 1"):
        jm.models.PredatorPrey(pair, K0=pd.Series([1, None], names, "Int64"))


def test_a_missing_cell_of_a_nullable_column_is_a_gap():
    model = jm.ODE(lambda t, y, p: -y, [8.0, 8.0])
    table = pd.DataFrame({"t": [0, 1, 2], "a": [8, None, 1], "b": [8.5, 4, None]}).convert_dtypes()
    expected = [[8, 8.5], [np.nan, 4], [1, np.nan]]
    for data in (table.set_index("t"), jm.read_series(table), (table["t"], table[["a", "b"]])):
        assert_array_equal(gather(model, data, [0, 1]).stacked, expected)
