"""Workbooks and Parquet files, whose cells have types."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq

openpyxl = pytest.importorskip("openpyxl")
pytestmark = pytest.mark.filterwarnings("ignore::factorqp_jax.FileWarning")
RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal(0, 0.01, (12, 3)).round(5),
    pd.bdate_range("2024-01-01", periods=12, name="Date"),
    list("ABC"),
)


def save(frame, path, form="General", changes=()):
    if path.suffix == ".parquet":
        frame.to_parquet(path)
        return path
    frame.to_excel(path)
    book = openpyxl.load_workbook(path)
    for row in book.active.iter_rows(min_row=2, min_col=2):
        for cell in row:
            cell.number_format = form
    for place, value in changes:
        book.active[place] = value
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["r.xlsx", "r.parquet"])
@pytest.mark.parametrize("turned", [False, True])
def test_a_decimal_mark_leaves_number_cells_alone(tmp_path, name, turned):
    frame = RETURNS.T.rename(columns=lambda date: str(date.date())) if turned else RETURNS
    assert_array_equal(fq.read_returns(save(frame, tmp_path / name), decimal=","), RETURNS)


def test_text_cells_among_number_cells(tmp_path):
    found = fq.read_returns(save(RETURNS, tmp_path / "r.xlsx", changes=[("B2", "0,025")]))
    assert found.iloc[0, 0] == 0.025
    assert_array_equal(found[1:], RETURNS[1:])


@pytest.mark.parametrize(
    ("form", "stored"),
    [("0.00%", 1), ("0.0%;[Red]-0.0%", 1), ("0.00\\%", 100), ('0.00" %"', 100), ("0.00_%", 1)],
)
def test_percent_formats(tmp_path, form, stored):
    assert_allclose(fq.read_returns(save(RETURNS * stored, tmp_path / "r.xlsx", form)), RETURNS)


def test_formulas_without_values_are_named(tmp_path):
    with pytest.warns(fq.FileWarning, match="formulas in 'D5' have no stored values"):
        found = fq.read_returns(save(RETURNS, tmp_path / "r.xlsx", changes=[("D5", "=B5+C5")]))
    assert np.argwhere(found.isna()).tolist() == [[3, 2]]


def test_a_named_range_is_an_index(tmp_path):
    prices = pd.DataFrame({"A": [121.0, 110, 100]}, pd.RangeIndex(2023, 2020, -1, name="year"))
    assert_allclose(fq.read_returns(save(prices, tmp_path / "p.parquet"), prices=True).A, 0.1)


@pytest.mark.parametrize("dated", [True, False])
def test_leftover_row_numbers_are_no_asset(tmp_path, dated):
    kept = [0, 1, 4, 3, 7, 9] if dated else [5, 1, 4, 3, 7, 9]
    frame = RETURNS.reset_index(drop=not dated).iloc[kept]
    found = fq.read_returns(save(frame, tmp_path / "r.parquet"))
    assert_array_equal(found, RETURNS.iloc[sorted(kept) if dated else kept])
