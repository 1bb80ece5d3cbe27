import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.conftest import RETURNS

LAST = (1 + RETURNS).cumprod().iloc[-1]
POSITIONS = """"Positions for account X as of 02/09/2024"

Symbol,Description,Qty (Quantity),Cost Basis,Market Value
NA,North,"1,200",$900.00,"$1,300.00"
e,East,300.5,$200.00,$320.00
e,East,100,$90.00,$105.00
Cash & Cash Investments,--,--,--,"$5,000.00"
Account Total,--,--,"$1,190.00","$6,725.00"
"""
ORDERS = "orders prices.csv --prices --factors 2 --holdings "
pytestmark = pytest.mark.usefixtures("files")


@pytest.fixture
def files(run):
    Path("positions.csv").write_text(POSITIONS)
    Path("sectors.csv").write_text(
        pd.Series(list("xxyyzz"), RETURNS.columns, name="sector").to_csv()
    )


def table(output):
    found = pd.read_csv(io.StringIO(output), index_col="asset", keep_default_na=False, na_values="")
    return found.rename(lambda name: name.lstrip("'"))


def test_from_positions_to_orders_and_on_to_next_month(run):
    Path("fund.toml").write_text("max_holdings = 3\nmin_holding = 0.1\nmin_trade = 0.02\nlot = 10")
    code, output, summary = run(ORDERS + "positions.csv --mandate fund.toml")
    assert code == 0
    assert "from the proven bound" in summary
    found, wealth = table(output), 1200 * LAST["NA"] + 400.5 * LAST["e"] + 5000
    cash, found = found["market value"].iloc[-1], found[:-1]
    assert f"{cash:,.2f} of {wealth:,.2f}" in summary
    assert found.held[found.held != 0].to_dict() == {"NA": 1200, "e": 400.5}
    assert_allclose(found.held + found.order, found.quantity)
    assert not np.any(found.order[found.quantity != 0] % 10)
    assert np.count_nonzero(found.quantity) == 3
    assert_allclose(found.quantity @ LAST[found.index] + cash, wealth, atol=0.01)
    assert 0 <= cash < 15

    Path("next.csv").write_text(output)
    again = table(run(ORDERS + "next.csv --mandate fund.toml")[1])
    assert not again.order[:-1].any()
    assert again["market value"].iloc[-1] == cash
    code, output, _ = run("solve prices.csv --prices --factors 2 --holdings next.csv")
    assert_allclose(table(output).previous[found.index], found["market value"] / wealth, atol=1e-5)

    reasons = table(run("explain prices.csv --prices --factors 2 --max-holdings 3")[1]).reason
    assert "out: because of max_holdings" in set(reasons)


def test_quotes_and_a_fund_in_cash(run):
    quotes = pd.DataFrame({"Volume": 1e6, "Last Price": 50.0}, RETURNS.columns.rename("Ticker"))
    quotes.to_csv("quotes.csv")
    line = "orders returns.csv --returns --factors 2"
    found = table(run(line + " --quotes quotes.csv --cash 10000")[1])
    assert found.order.sum() == 200
    assert "or --quotes" in run(line + " --cash 1")[2]
    assert "or --cash" in run(line + " --quotes quotes.csv")[2]
    assert "Check for a split" in run(line + " --quotes quotes.csv --holdings positions.csv")[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,weight\ne,1\n", "no column of quantities"),
        ("asset,shares\ne,1\nZZ,5\n", "'ZZ', which the model lacks"),
        ("asset,shares,value\ne,1,1\nf,,5\n", "line 3: expected a quantity"),
    ],
)
def test_bad_positions(run, text, message):
    Path("bad.csv").write_text(text)
    code, _, errors = run(ORDERS + "bad.csv")
    assert code == 2
    assert message in errors


def test_advice_and_penalties(run):
    mandate = "holdings = {e = 1}\nmax_turnover = 0.1\n%s\n"
    mandate += '[groups]\nfile = "sectors.csv"\nlower = {x = 0.3}\n%s'
    line = "solve prices.csv --prices --factors 2 --mandate fund.toml"
    for cap, row, wanted, text in [
        ("", "", 1, "raise max_turnover from 0.1 to 0.6"),
        ("turnover_penalty = 1", "", 0, "max_turnover by 0.5"),
        ("row_penalty = 1", "", 0, "x by 0.25"),
        ("", "penalty = {x = 1}", 0, "x by 0.25"),
    ]:
        Path("fund.toml").write_text(mandate % (cap, row))
        code, _, summary = run(line)
        assert code == wanted
        assert text in summary
