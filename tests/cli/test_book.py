"""Orders for many accounts, and mandates in a manager's terms."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from tests.cli.conftest import NAMES, RETURNS

PRICES = (1 + RETURNS).cumprod()
LAST = PRICES.iloc[-1]
MODEL = "prices.csv --prices --factors 2 --mandate fund.toml"
BOOK = """Account,Symbol,Quantity
=ann,e,9000
=ann,Cash,500
ben,f,4000
ben,NA,3000
cy,ZZZ,10
dee,e,100
"""
INDEX = pd.Series([0.1, 0.1, 0.2, 0.2, 0.2, 0.2], NAMES)


def table(output, *labels):
    found = pd.read_csv(io.StringIO(output), keep_default_na=False, na_values="")
    for name in labels:
        found[name] = found[name].str.lstrip("'")
    return found.set_index(list(labels))


def test_each_account_has_its_own_orders_and_the_output_is_the_next_input(run):
    Path("book.csv").write_text(BOOK)
    mandate = 'upper = "30%"\nlinear_cost = 1e-6\n[exclude]\nben = ["e"]\ndee = ["e", "f", "NA"]'
    Path("fund.toml").write_text(mandate)
    code, output, summary = run(f"orders {MODEL} --holdings book.csv")
    assert code == 1
    assert "no orders: 'cy', 'dee'" in summary and "'ZZZ', which the model lacks" in summary
    assert "\n'=ann," in output
    found = table(output, "account", "asset")
    statuses = found.status.groupby("account").first().to_dict()
    assert statuses == {"=ann": "SOLVED", "ben": "SOLVED", "dee": "INFEASIBLE"}
    assert found.quantity["dee"].dropna().to_dict() == {"e": 100}
    assert "e" not in found.loc["ben"].index
    for name, wealth in (("=ann", 9000 * LAST.e + 500), ("ben", 4000 * LAST.f + 3000 * LAST.NA)):
        own = found.loc[name]
        costs = 1e-6 * (own.order.abs() * own.price).sum()
        assert own["market value"].sum() + costs == pytest.approx(wealth, abs=0.04)
        assert own["market value"].between(0, 0.3 * wealth + 0.005).all()
        alone = table(run(f"orders {MODEL} --holdings book.csv --account {name}")[1], "asset")
        assert alone.quantity.dropna().to_dict() == own.quantity.dropna().to_dict()

    Path("next.csv").write_text(output)
    again = table(run(f"orders {MODEL} --holdings next.csv")[1], "account", "asset")
    assert again.held.dropna().to_dict() == found.quantity[found.quantity > 0].to_dict()
    assert "is for one account" in run(f"orders {MODEL} --holdings book.csv --cash 5")[2]

    Path("fund.toml").write_text('upper = "30%"\nlinear_cost = 1e-6')
    code, output, _ = run(f"orders {MODEL} --holdings book.csv --pool --treat ZZZ=out")
    assert table(output, "asset").held.loc[lambda n: n > 0].to_dict() == {
        "e": 9100,
        "f": 4000,
        "NA": 3000,
    }


def test_a_breach_by_whole_lots_is_printed(run):
    Path("fund.toml").write_text("lower = { e = 0.5, f = 0.5 }\nlot = 60")
    code, _, summary = run(f"orders {MODEL} --cash 100")
    assert code == 0
    assert "note: the orders breach the mandate: lower of" in summary


def test_orders_are_sized_at_the_close(run):
    both = pd.concat({"Adj Close": 0.9 * PRICES, "Close": PRICES}, axis=1)
    both.rename_axis(columns=["Price", "Ticker"]).to_csv("prices.csv")
    found = table(run("orders prices.csv --prices --factors 2 --cash 1000")[1], "asset")[:-1]
    assert_allclose(found.price, LAST[found.index])


def test_bands_scores_and_volume(run):
    sectors = pd.Series(list("xxyyzz"), NAMES, name="sector")
    scores = pd.Series([80.0, 20, 50, 60, 30, 70], NAMES, name="ESG")
    volume = pd.Series([1e6, 1e6, 1e6, 1e6, 1e6, 2e4], NAMES, name="ADV")
    pd.concat([INDEX.rename("weight"), sectors, scores, volume], axis=1).to_csv("assets.csv")
    Path("fund.toml").write_text("""
objective = "mean-variance"
risk_aversion = 0.1
benchmark = "assets.csv"
holdings = "assets.csv"
active_lower = -0.08
active_upper = { default = "7%", e = 0.01 }
max_trade = { share_of_volume = "10%", volume = "assets.csv", wealth = 1e5 }
groups = { file = "assets.csv", active_lower = -0.05, active_upper = { x = 0.02 } }
factors = { active_lower = -0.02, active_upper = 0.02 }
scores = { file = "assets.csv", active_lower = 3 }
""")
    code, output, summary = run(f"solve {MODEL}")
    assert code == 0, summary
    model = fq.estimate_pca(RETURNS[1:], 2)
    rows = pd.concat([fq.group_rows(sectors), scores.to_frame().T, fq.factor_rows(model)])
    reach = 0.1 * volume * LAST / 1e5
    limits = fq.Constraints(
        INDEX - np.minimum(0.08, reach),
        INDEX + np.minimum([0.07] * 4 + [0.01, 0.07], reach),
        rows=rows,
        row_lower=rows @ INDEX + [-0.05, -0.05, -0.05, 3, -0.02, -0.02],
        row_upper=rows @ INDEX + [0.02, np.inf, np.inf, np.inf, 0.02, 0.02],
    )
    wanted = fq.mean_variance(model, RETURNS[1:].mean(), 0.1, constraints=limits, benchmark=INDEX)
    assert_allclose(table(output, "asset").weight, wanted.check().weights, atol=1e-9)


def test_a_horizon_fixes_the_trade_off_in_any_unit(run):
    INDEX.rename("weight").to_csv("index.csv")
    mandate = 'benchmark = "index.csv"\nholdings = { e = 1 }\nlinear_cost = 0.002'
    Path("fund.toml").write_text(mandate)

    def solve(flags):
        _, output, summary = run(f"solve {MODEL} {flags}")
        return table(output, "asset").weight, summary

    yearly, summary = solve("--periods-per-year 252")
    assert "a horizon of 252 periods. Set it with --horizon" in summary
    assert np.abs(yearly - solve("")[0]).max() > 0.1
    for flags in ("--horizon 252", "--horizon 252 --periods-per-year 12", "--risk-aversion 504"):
        assert_allclose(solve(flags)[0], yearly, atol=1e-9)


@pytest.mark.parametrize(
    ("mandate", "message"),
    [
        ("active_upper = 0.02", "active_upper needs a benchmark"),
        ("horizon = 21", "horizon has no meaning without trading costs"),
        ('exclude = ["ZZ"]', "exclude names 'ZZ', which the model lacks"),
        ('exclude = { ann = ["e"] }', "exclude names the accounts 'ann'"),
        ('upper = "5 percent"', "upper is neither a number nor a file"),
        ("holdings = 0\nmax_trade = { share_of_volume = 0.1, volume = 5 }", "needs wealth"),
    ],
)
def test_bad_mandates(run, mandate, message):
    Path("fund.toml").write_text(mandate)
    code, _, errors = run(f"solve {MODEL}")
    assert code == 2
    assert message in errors


def test_a_breach_is_told_by_account_and_by_the_key_that_set_the_bound(run):
    lines = [f"{who},{name},1000" for who in ("ann", "ben") for name in ("e", "f", "NA")]
    Path("book.csv").write_text("\n".join(["Account,Symbol,Quantity", *lines]))
    INDEX.rename("weight").to_csv("index.csv")
    Path("fund.toml").write_text(
        'benchmark = "index.csv"\nupper = { f = 0.1 }\nactive_upper = 0.05\nmax_trade = 0.05\n'
        'exclude = { ben = ["e"] }\nlower = 0'
    )
    code, output, summary = run(f"orders {MODEL} --holdings book.csv")
    assert code == 0
    weights = table(output, "account", "asset")["market value"] / (
        1000 * LAST[["e", "f", "NA"]].sum()
    )
    told = summary.split("the orders breach the mandate")[-1].split("; ")
    assert len(told) == 2
    for text, who, name, cap, key in [
        (told[0], "ann", "e", 0.25, " (set by active_upper)"),
        (told[0], "ann", "f", 0.1, ""),
        (told[1], "ben", "e", 0, " (set by exclude)"),
    ]:
        assert f"in '{who}':" in text
        assert f"upper of {name} by {weights[who, name] - cap:.4g}{key}," in text.strip() + ","


def test_a_refusal_gives_advice_that_works(run):
    Path("fund.toml").write_text("")
    Path("book.csv").write_text("Account,Symbol,Quantity\nann,e,90\nben,Cash,0\ncy,a/b,10\n")
    summary = run(f"orders {MODEL} --holdings book.csv")[2]
    assert "worth 0.00. Give it positions in shares, or a line of cash" in summary
    assert "If 'a/b' is the model's 'a,b', spell it so" in summary
    assert "--cash" not in summary  # which a book refuses
