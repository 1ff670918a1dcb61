"""Several cells an area: the time grid, outcomes and correlated sampling errors."""

import datetime
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._tables import MAX_CELLS, build_table

CELLS = list(itertools.product(["new", "old"], [2010, 2011, 2013]))


@pytest.fixture
def panel():
    """A synthetic panel, shuffled: area 'b' lacks a row and area 'c' an estimate."""
    generator = np.random.default_rng(0)
    rows = pd.DataFrame([(a, *cell) for a in "abc" for cell in CELLS], columns=["id", "mode", "t"])
    rows[["y", "s", "x"]] = generator.uniform(1, 2, (18, 3))
    rows.loc[14, "y"] = np.nan
    return rows.drop(7).sample(frac=1, random_state=0)


def build(rows, **options):
    defaults = {"area": "id", "time": "t", "outcome": "mode", "se": "s"}
    return build_table("y ~ x", rows, **(defaults | options))


def series(times):
    rows = pd.DataFrame({"t": times}).assign(id="a", y=1.0, s=1.0)
    return pd.concat([rows, rows.assign(id="b")]).iloc[::-1]


def over_time(rows, **options):
    return build_table("y ~ 1", rows, area="id", time="t", se="s", **options)


def by_loops(rows, correlation):
    """The sampling covariances, one entry at a time."""
    result = np.zeros((3, 6, 6))
    for one, two in itertools.product(list(rows.dropna(subset="y").itertuples()), repeat=2):
        if one.id == two.id:
            cells = CELLS.index((one.mode, one.t)), CELLS.index((two.mode, two.t))
            result["abc".index(one.id), *cells] = one.s * two.s * correlation(one, two)
    return result


def lag_and_outcome(one, two):
    return {0: 1, 1: 0.4, 2: 0.2, 3: 0}[abs(one.t - two.t)] * (1 if one.mode == two.mode else 0.5)


def labelled(matrices):
    labels = pd.MultiIndex.from_tuples(CELLS)
    return {a: pd.DataFrame(m, labels, labels) for a, m in zip("abc", matrices, strict=True)}


def test_cells_are_outcome_major(panel):
    table = build(panel)
    for row in panel.itertuples():
        place = "abc".index(row.id), CELLS.index((row.mode, row.t))
        assert_array_equal([table.direct[place], table.covariates[place][1]], [row.y, row.x])
    assert np.argwhere(~table.present).tolist() == [[1, 1]]
    assert np.argwhere(table.sampling == 0).tolist() == [[1, 1], [2, 2]]
    assert_array_equal(table.rows(table.covariates)[:, 1], panel.x)
    assert list(table.frame({})) == ["id", "t", "mode", "direct", "direct_se"]


def test_outcomes_follow_categorical_order(panel):
    panel["mode"] = pd.Categorical(panel["mode"], ["old", "unused", "new"])
    table = build(panel)
    assert list(table.outcomes) == ["old", "new"]
    assert_array_equal(table.rows(table.direct), panel.y)
    assert not table.present[1, 4]


def test_a_wholly_excluded_period_has_no_cell(panel):
    holed = panel.assign(x=panel.x.where(panel.t > 2010))
    table, deleted = build(holed, missing_covariates="exclude"), build(holed.dropna(subset="x"))
    assert_array_equal(table.direct, deleted.direct)
    assert_array_equal(table.rows(table.covariates)[:, 1], holed.x)


def test_negligible_is_judged_within_an_outcome(panel):
    panel.loc[panel["mode"] == "old", "s"] *= 1e-9
    assert np.isfinite(build(panel, zero_variance="unsampled").direct).sum() == 16


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([2010, 2011, 2013], [2010, 2011, 2013]),
        ([2010.0, 2012.0, 2016.0], [2010, 2012, 2016]),
        (["9", "10", "12"], [9, 10, 12]),
        ([0.1, 0.2, 0.4], [0.1, 0.2, 0.4]),
        (pd.Categorical([2010, 2011, 2013], ordered=True), [2010, 2011, 2013]),
        (pd.Categorical(["mo", "tu", "th"], ["mo", "tu", "we", "th"], ordered=True), [0, 1, 3]),
        (pd.to_datetime(["2011-07-01", "2012-07-01", "2014-07-01"]), [0, 1, 3]),
        (pd.to_datetime(["2020-03-31", "2020-06-30", "2020-12-31"]), [0, 1, 3]),
        (pd.to_datetime(["2020-01-01", "2020-02-01", "2020-04-01"]), [0, 1, 3]),
        (pd.DatetimeIndex(["2020-03-28", "2020-03-29", "2020-03-31"], tz="CET"), [0, 1, 3]),
        ([datetime.date(2020, 1, day) for day in (1, 8, 22)], [0, 1, 3]),
        (pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q3"], freq="Q"), [0, 1, 3]),
        (pd.PeriodIndex(["2018", "2019", "2021"], freq="Y"), [0, 1, 3]),
    ],
)
def test_a_skipped_period_is_a_gap(times, values):
    table = over_time(series(times))
    assert_array_equal(table.grid.positions, [0, 1, 3])
    assert_array_equal(table.time_values, values)
    assert list(table.times) == list(times)
    assert table.present.all()


def test_polars_dates_and_enums():
    dates = [datetime.date(2020, month, 1) for month in (4, 1, 2)]
    days = pl.Series(["th", "mo", "tu"], dtype=pl.Enum(["mo", "tu", "we", "th"]))
    for times in (dates, days):
        table = over_time(pl.DataFrame({"id": "a", "t": times, "y": [3, 1, 2], "s": 1}))
        assert_array_equal(table.grid.positions, [0, 1, 3])
        assert_array_equal(table.direct, [[1, 2, 3]])


def test_irregular_times_have_no_grid():
    rows = series([0.0, 1.0, 2.37])
    assert over_time(rows).grid.positions is None
    with pytest.raises(InputError, match="regular grid"):
        over_time(rows, sampling_correlation=[0.3])


def test_times_that_would_be_misread():
    for times in (["spring", "autumn"], ["2010_11", "2011_12"]):
        with pytest.raises(InputError, match="ordered categorical"):
            over_time(series(times))
    with pytest.raises(InputError, match="several ways"):
        over_time(series(["1", "01"]))
    with pytest.warns(JaxsaeWarning, match="YYYYMM"):
        over_time(series([201911, 201912, 202001]))


def test_the_limit_on_cells():
    assert over_time(series(range(MAX_CELLS))).direct.shape == (2, MAX_CELLS)
    rows = pd.DataFrame({"id": range(100_000), "t": range(100_000), "y": 1.0, "s": 1.0})
    with pytest.raises(InputError, match=r"100,000 cells.*256"):
        over_time(rows)


def test_correlations_multiply(panel):
    panel["r"] = np.where(panel["mode"] == "old", 0.5, np.nan)
    frame = pd.DataFrame([[0.5, 1], [1, 0.5]], ["old", "new"], ["new", "old"])
    for between in (0.5, "r", frame):
        table = build(panel, sampling_correlation=[0.4, 0.2], outcome_correlation=between)
        assert_allclose(table.sampling, by_loops(panel, lag_and_outcome), rtol=1e-14)


def test_each_correlation_alone(panel):
    panel["r"] = (panel.t - 2011) / 4 + (panel.id == "a") / 4
    expected = by_loops(panel, lambda a, b: (a.t == b.t) * (1 if a.mode == b.mode else a.r))
    assert_allclose(build(panel, outcome_correlation="r").sampling, expected, rtol=1e-14)
    expected = by_loops(panel, lambda a, b: (a.mode == b.mode) * lag_and_outcome(a, b))
    assert_allclose(build(panel, sampling_correlation=[0.4, 0.2]).sampling, expected, rtol=1e-14)


def test_labelled_matrices_in_any_form(panel):
    expected = by_loops(panel, lag_and_outcome)
    frames = labelled(expected)
    turned = {a: f.swaplevel().swaplevel(axis=1).iloc[::-1] for a, f in frames.items()}
    ragged = frames | {"b": frames["b"].drop(index=[CELLS[1]], columns=[CELLS[1]])}
    as_text = {a: f.rename(columns=str) for a, f in frames.items()}
    for given, se in itertools.product(
        [frames, turned, ragged, as_text, pd.concat(ragged)], ["s", None]
    ):
        table = build(panel, sampling_covariance=given, se=se)
        assert_allclose(table.sampling, expected, rtol=1e-14)
        sampled = panel.y.notna()
        assert_allclose(table.frame({}).direct_se[sampled], panel.s[sampled], rtol=1e-14)


def test_matrices_labelled_by_time_alone(panel):
    expected = by_loops(panel, lag_and_outcome)
    frames = {a: f.loc["old", "old"].iloc[::-1] for a, f in labelled(expected).items()}
    table = build(panel[panel["mode"] == "old"], outcome=None, sampling_covariance=frames)
    assert_allclose(table.sampling, expected[:, 3:, 3:], rtol=1e-14)


@pytest.mark.parametrize("unit", [1e-16, 1.0, 1e16])
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({(0, 3): 9.0, (3, 0): 9.0}, "not positive semi-definite in 1 area .'b'"),
        ({(0, 3): 0.0}, "not symmetric in 1 area .'b'"),
        ({(0, 3): np.nan}, "missing or infinite entry in 1 area .'b'"),
        ({(0, 0): -1.0}, "negative.*id='b', t=2010, mode='new'"),
    ],
)
def test_a_matrix_that_is_no_covariance(panel, entries, message, unit):
    matrices = by_loops(panel, lag_and_outcome)
    for place, value in entries.items():
        matrices[1][place] = value
    with pytest.raises(InputError, match=message):
        build(panel, se=None, sampling_covariance=labelled(matrices * unit))


def test_only_observed_cells_must_be_semidefinite():
    rows = series([1, 2, 3])
    with pytest.raises(InputError, match=r"sampling_correlation is not positive.*'a', 'b'"):
        over_time(rows, sampling_correlation=[0.9])
    table = over_time(rows.assign(y=rows.y.where(rows.t < 3)), sampling_correlation=[0.9])
    assert_array_equal(table.sampling[0], [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 0]])


def test_bad_block_options(panel):
    frames = labelled(by_loops(panel, lag_and_outcome))
    panel = panel.assign(double=2 * panel.s, varies=panel.x - 1, empty=np.nan)
    for options, message in [
        ({"sampling_covariance": frames, "se": "double"}, "diagonal.*disagrees"),
        ({"sampling_covariance": {"a": frames["a"], "c": frames["c"]}}, "id='b'"),
        ({"sampling_covariance": {"a": np.eye(6)}}, "area 'a' must be a pandas DataFrame"),
        ({"sampling_covariance": {"a": pd.DataFrame(np.eye(6))}}, "labelled by 'mode' and 't'"),
        ({"sampling_covariance": np.eye(6)}, "must map each area"),
        ({"sampling_covariance": frames, "outcome_correlation": 0}, "omit"),
        ({"sampling_correlation": [1.2]}, "between -1 and 1"),
        ({"sampling_correlation": "0.3"}, "must list"),
        ({"outcome_correlation": -2}, "between -1 and 1"),
        ({"outcome_correlation": "varies"}, "differs between the two outcomes"),
        ({"outcome_correlation": "empty"}, "outcome_correlation is missing"),
        ({"outcome_correlation": pd.DataFrame(np.eye(2))}, "'new', 'old'"),
        ({"outcome": None}, "'id' and 't'.*repeated"),
    ]:
        with pytest.raises(InputError, match=message):
            build(panel, **options)
    with pytest.raises(InputError, match="Outcome 'new'"):
        build(panel.assign(y=panel.y.where(panel["mode"] == "old")))


def test_the_ragged_city_panel(shared):
    rows = pd.read_csv(shared / "data" / "acs_city_panel.csv")
    table = build_table(
        "median_income ~ C(year)", rows, area="geoid", time="year", se="median_income_se"
    )
    assert_array_equal(table.direct, rows.pivot(index="geoid", columns="year")["median_income"])
