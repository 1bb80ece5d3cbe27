"""Statements in the shapes that brokers and funds export. Names and numbers are made up."""

import re

import pytest

from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.positions.shares import read_accounts
from factorqp_jax.files.positions.weights import read_weights

pytestmark = pytest.mark.filterwarnings("ignore::factorqp_jax.FileWarning")
PRICES = {"AAA": 50.0, "BBB": 20.0, "CCC": 125.0}
KNOWN = Wanted(frozenset(PRICES))
PLAIN = "Symbol,Description,Quantity,Price,Market Value\n"
HELD = "AAA,Alder,100,50,5000\nBBB,Birch,200,20,4000\n"
CASH = "Cash,,,,1000\n"
LOTS = "Symbol,Opened,Quantity,Value\nBBB,2021-01-04,200,4000\nCash,,,1000\n"

# Each of these holds 100 AAA, 200 BBB and 1,000 of cash.
SAME_ACCOUNT = {
    "footnotes, a margin type and pending activity": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Current Value,Type
Z1,Joint,CORE**,HELD IN MONEY MARKET,,,"$1,250.00",Cash,
Z1,Joint,AAA*,ALDER,60,$50.00,"$3,000.00",Cash,
Z1,Joint,AAA,ALDER,40,$50.00,"$2,000.00",Margin,
Z1,Joint,BBB,BIRCH,200,$20.00,"$4,000.00",Cash,
Z1,Joint,Pending Activity,,,,-$250.00,,

"The data in this spreadsheet is for your information, and is not advice."
"Date downloaded 01/05/2026 9:15 AM ET"
""",
    "futures, a fund at par and a total": """\
"Positions for account Individual ...123 as of 04:15 PM ET, 2026/01/05"

"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Ratings","Asset Type",
"AAA","ALDER","100","50.00","$5,000.00","Buy","Equity",
"BBB","BIRCH","200","20.00","$4,000.00","Buy","Equity",
"ZZVXX","PRIME MONEY FUND","600","1.00","$600.00","-","Cash and Money Market",
"Cash & Cash Investments","--","--","--","$400.00","--","Cash and Money Market",
"Futures Cash","--","--","--","$300.00","--","--",
"Futures Positions Market Value","--","--","--","$0.00","--","--",
"Positions Total","","--","--","$10,300.00","--","--",
""",
    "trades before and after the positions": """\
Account,Trade Date,Transaction Type,Name,Symbol,Shares,Share Price,Net Amount,
1,2024-03-04,Buy,Alder,AAA,10,45,-450,
1,2024-03-05,Dividend,Birch,BBB,0,1,12,

Account,Name,Symbol,Shares,Share Price,Total Value,
1,Alder,AAA,100,50,5000,
1,Birch,BBB,200,20,4000,
1,Federal Money Market Fund,ZZFXX,1000,1,1000,

Account,Traded,Kind,Name,Symbol,Shares,Share Price,Amount,
1,2024-05-06,Sell,Cedar,CCC,-5,38,190,
""",
    "a statement in sections, with lots": """\
Statement,Header,Field Name,Field Value
Statement,Data,Period,"January 5, 2026"
Net Asset Value,Header,Asset Class,Prior Total,Current Total
Net Asset Value,Data,Cash,900,1000
Performance,Header,Asset Category,Symbol,Quantity,Prior Price
Performance,Data,Stocks,AAA,90,48
Open Positions,Header,Level,Asset Category,Currency,Symbol,Open,Quantity,Mult,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,AAA,-,100,1,50,5000
Open Positions,Data,Lot,Stocks,USD,AAA,2023-07-07,60,,50,3000
Open Positions,Data,Lot,Stocks,USD,AAA,2023-02-10,40,,50,2000
Open Positions,Data,Summary,Stocks,USD,BBB,-,200,1,20,4000
Open Positions,Data,Lot,Stocks,USD,BBB,2022-02-10,200,,20,4000
Open Positions,Total,,Stocks,USD,,,,,,9000
Open Positions,Data,Summary,Forex,USD,USD,-,1000,1,1,1000
Trades,Header,Level,Asset Category,Currency,Symbol,Quantity,T. Price,Proceeds
Trades,Data,Order,Stocks,USD,AAA,10,45,-450
""",
    "headings, and totals known only by their sums": PLAIN
    + "Shares,,,,\nAAA,Alder,100,50,5000\n,,,,5000\nFunds,,,,\nBBB,Birch,200,20,4000\n"
    + "Funds subtotal,,,,4000\nSweep,,,,1000\nNet liquidation,,,,10000\n",
    "a total on top": PLAIN + "Portfolio total,,,,10000\n" + HELD + CASH,
    "a repeated header": PLAIN + HELD + "Page 2 of 2\n" + PLAIN + CASH,
    "cash stated three times, and a total": PLAIN
    + HELD
    + "Cash balance,,,,1000\nSettled cash,,,,900\nCash available to trade,,,,1000\nTotal,,,,10000",
    "two equal sums of cash, and a total": PLAIN
    + HELD
    + "Cash,,,,500\nSweep,,,,500\nTotal,,,,10000",
    "only a total of cash": PLAIN + HELD + "Total cash,,,,1000\n",
    "a summary without the date of its lots": LOTS
    + "AAA,,100,5000\nAAA,2022-03-01,60,3000\nAAA,2023-05-02,40,2000\n",
    "lots without a name": PLAIN + HELD + ",,150,20,3000\n,,50,20,1000\n" + CASH,
    "lots of which one equals the others": LOTS
    + "AAA,2021-01-04,50,2500\nAAA,2022-03-01,30,1500\nAAA,2023-05-02,20,1000\n",
    "units beside the numbers": "Name;Symbol;Stück;;Kurs;;Marktwert;\n"
    + "Alder;AAA;100;Stk.;50,00;EUR;5.000,00;EUR\nBirch;BBB;200;Stk.;20,00;EUR;4.000,00;EUR\n"
    + "Guthaben;;;;;;1.000,00;EUR\nSumme;;;;;;10.000,00;EUR\n",
    "prices in pence": "Code,Stock,Units,Price (p),Value (£)\n"
    + "AAA,Alder,100,5000,5000\nBBB,Birch,200,2000,4000\nCash,,,,1000\n",
    "foreign cash that the weights show as converted": "Symbol,Currency,Quantity,Value,Weight\n"
    + "AAA,USD,100,5000,50%\nBBB,USD,200,4000,40%\nCash,USD,,600,6%\nCash,JPY,,400,4%\n",
}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "held.csv").write_text(text, "utf-8")
        return tmp_path / "held.csv"

    return write


@pytest.mark.parametrize("kind", SAME_ACCOUNT)
def test_one_account_in_many_shapes(file, kind):
    path = file(SAME_ACCOUNT[kind])
    (account,) = read_accounts(path, KNOWN, PRICES)
    assert account.doubts == []
    assert (account.shares, account.cash) == ({"AAA": 100, "BBB": 200}, 1000)
    weights = read_weights(path, KNOWN, None, None, caps=False)
    assert weights.to_dict() == pytest.approx({"AAA": 0.5, "BBB": 0.4})


def following(doubt, choice, rate):
    """What the user says by giving one of the flags that a doubt offers."""
    flag, names, value = re.findall(r"--(treat|rate|pool)(?: (\S+)=(\w+))?", doubt)[choice]
    if flag == "treat":
        return KNOWN._replace(treat=dict.fromkeys(names.split(","), value))
    return KNOWN._replace(rates={names: rate}) if flag == "rate" else KNOWN._replace(pool=True)


CURRENCIES = "Symbol,Currency,Quantity,Value\nAAA,GBP,100,5000\n"
# A statement, words of its doubt, and the AAA and the cash after each flag that the doubt offers.
DOUBTS = {
    "a missing line": (PLAIN + HELD + CASH + "Total,,,,12000", "states 12,000.00", [(100, 1000)]),
    "cash twice": (PLAIN + HELD + CASH + "Sweep,,,,1000", "again", [(100, 1000), (100, 2000)]),
    "a view of the cash": (
        PLAIN + HELD + "Settled cash,,,,900\n" + CASH,
        "line 4 'Settled cash' may state again",
        [(100, 1000), (100, 1900)],
    ),
    "a line twice": (PLAIN + HELD + CASH + HELD[:22], "again", [(100, 1000), (200, 1000)]),
    "a wrong product": (PLAIN + "AAA,Alder,1000,50,5000\n" + CASH, "not its value", [(1000, 1000)]),
    "two signs": (PLAIN + "AAA,Alder,10,50,-500\n" + CASH, "signs", [(-10, 1000), (10, 1000)]),
    "an unknown sum": (PLAIN + HELD + "Accrued,,,,12", "no sum", [(100, 12), (100, None)]),
    "a fund named USD": (PLAIN + HELD + "USD,Geared Chips,10,65,650", "lacks", [(100, None)]),
    "a fund with cash in its name": (
        PLAIN + HELD + "ZZZ,Cash Cows Fund,10,65,650",
        "'ZZZ', which the model lacks",
        [(100, None), (100, 650)],
    ),
    "two companies": (
        PLAIN + HELD + "AAA,Airports,10,131,1310",
        "price",
        [(100, None), (110, None)],
    ),
    "yen": (CURRENCIES + "Cash,JPY,600,600", "'JPY'", [(100, 6), (100, None)]),
    "pence": (CURRENCIES + "Cash,GBp,600,600", "'GBX'", [(100, 6), (100, None)]),
    "currencies by name": (
        "Symbol,Shares\nAAA,100\nUSD,5\nEUR,600",
        "'EUR'",
        [(100, 11), (100, 5)],
    ),
    "currencies by sign": (PLAIN + "AAA,Alder,100,$50,$5000\nCash,,,,€600", "'EUR'", [(100, 6)]),
    "a split": (PLAIN + "AAA,Alder,100,100,10000\n" + CASH, "a split", [(100, 1000)]),
    "prices in the line's own currency": (
        "Symbol,Currency,Quantity,Price,Value in EUR\nAAA,USD,100,50,4600\n",
        "another currency",
        [(100, None)],
    ),
    "two clients under titles": (
        "Ann\n" + PLAIN + HELD + "Ben\n" + PLAIN + "AAA,Alder,10,50,500\n",
        "several accounts",
        [(110, None)],
    ),
    "a word for a quantity": (PLAIN + HELD + "CCC,Cedar,ten,125,1250", "'ten'", [(100, None)]),
}


@pytest.mark.parametrize("kind", DOUBTS)
def test_a_doubt_names_flags_that_settle_it(file, kind):
    text, words, results = DOUBTS[kind]
    (doubt,) = read_accounts(file(text), KNOWN, PRICES)[0].doubts
    assert words in doubt
    for choice, result in enumerate(results):
        (account,) = read_accounts(file(text), following(doubt, choice, 0.01), PRICES)
        assert account.doubts == []
        assert (account.shares["AAA"], account.cash) == result


@pytest.mark.parametrize("value", [500, -500])
def test_a_short_by_its_side_and_not_by_its_holding_period(file, value):
    text = f"Symbol,Side,Term,Quantity,Value\nAAA,Short,Long,10,{value}\nBBB,Long,Short,200,4000\n"
    assert read_accounts(file(text), KNOWN, PRICES)[0].shares == {"AAA": -10, "BBB": 200}


BOOKS = {
    "a column": "Account,Symbol,Quantity,Value,% of Account\nA-1,AAA,120,6000,66.67\n"
    "A-1,Cash,,3000,33.33\nA-1 Total,,,9000,100\nB-2,BBB,50,1000,100\nGrand total,,,10000,\n",
    "a column that is filled once": "Account,Symbol,Quantity,Value\nA-1,AAA,120,6000\n"
    ",Cash,,3000\nB-2,BBB,50,1000\n,Cash,,0\n,BBB,0,0\n",
    "titles": "Account: A-1\n" + PLAIN + "AAA,Alder,120,50,6000\nCash,,,,3000\nTotal,,,,9000\n\n"
    "Account: B-2\n" + PLAIN + "BBB,Birch,50,20,1000\nTotal,,,,1000\n",
}


@pytest.mark.parametrize("kind", BOOKS)
def test_accounts_are_pooled_only_on_request(file, kind):
    path = file(BOOKS[kind])
    found = {a.name: (a.shares, a.cash or 0, a.doubts) for a in read_accounts(path, KNOWN, PRICES)}
    assert found == {"A-1": ({"AAA": 120}, 3000, []), "B-2": ({"BBB": 50}, 0, [])}
    (pooled,) = read_accounts(path, KNOWN._replace(pool=True), PRICES)
    assert (pooled.shares, pooled.cash) == ({"AAA": 120, "BBB": 50}, 3000)

    def weights(**said):
        return read_weights(path, KNOWN._replace(**said), None, None, caps=False).to_dict()

    with pytest.raises(ValueError, match=r"'A-1', 'B-2'.*--account NAME.*--pool"):
        weights()
    assert weights(pool=True) == pytest.approx({"AAA": 0.6, "BBB": 0.1})
    assert weights(account="A-1") == pytest.approx({"AAA": 2 / 3}, abs=1e-4)


def test_accounts_under_an_unknown_header(file):
    path = file("Wrapper,Symbol,Quantity,% of Account\nx,AAA,1,100\ny,BBB,2,100\n")
    assert "200" in read_accounts(path, KNOWN, PRICES)[0].doubts[0]
    named = read_accounts(path, KNOWN._replace(account_column="Wrapper"), PRICES)
    assert [(a.shares, a.doubts) for a in named] == [({"AAA": 1}, []), ({"BBB": 2}, [])]


def test_trades_alone_and_sheets_need_a_choice(file, tmp_path):
    trades = file("Date,Side,Symbol,Quantity\n2024-01-02,Buy,AAA,10\n")
    with pytest.raises(ValueError, match=r"seems to list trades.*--holdings-table N"):
        read_accounts(trades, KNOWN, PRICES)
    assert read_accounts(trades, KNOWN._replace(table=1), PRICES)[0].shares == {"AAA": 10}

    book = pytest.importorskip("openpyxl").Workbook()
    for sheet, name in ((book.active, "AAA"), (book.create_sheet(), "BBB")):
        sheet.append(["Symbol", "Quantity"])
        sheet.append([name, 7])
    book.save(path := tmp_path / "two.xlsx")
    with pytest.raises(ValueError, match="several tables"):
        read_accounts(path, KNOWN, PRICES)
    assert read_accounts(path, KNOWN._replace(table=2), PRICES)[0].shares == {"BBB": 7}


def test_an_index_fund(file):
    text = """Some Index Fund
Fund Holdings as of,"Jan 05, 2026"
Shares Outstanding,"1,000.00"
Cash,"-"

Ticker,Name,Sector,Asset Class,Market Value,Weight (%),Quantity,Price,Exchange,Market Currency
AAA,ALDER,Materials,Equity,"59,900.00",59.90,"1,198.00",50.00,NYSE,USD
BBB,BIRCH,Energy,Equity,"39,700.00",39.70,"1,985.00",18.40,Xetra,EUR
ZZSLA,TREASURY SL AGENCY,Cash and/or Derivatives,Money Market,300.00,0.30,3.00,100.00,-,USD
USD,USD CASH,Cash and/or Derivatives,Cash,150.00,0.15,150.00,100.00,-,USD
EUR,EUR CASH,Cash and/or Derivatives,Cash,-100.00,-0.10,-92.00,108.70,-,EUR
ZZFUT,COLLATERAL USD,Cash and/or Derivatives,Cash Collateral and Margins,50.00,0.05,50,100,-,USD
ESH6,EMINI MAR 26,Cash and/or Derivatives,Futures,0.00,0.00,2.00,"6,000.00",CME,USD

"The content of this file is no advice."
"""
    found = read_weights(file(text), KNOWN, None, None, caps=False)
    assert found.to_dict() == pytest.approx({"AAA": 0.599, "BBB": 0.397})
    clash = text.replace("BBB,BIRCH", "AAA,AIRPORTS")
    with pytest.raises(
        ValueError, match=r'benchmark = \{ file = "...", treat = \{ "line8" = "out"'
    ):
        read_weights(file(clash), KNOWN._replace(entry="benchmark"), None, None, caps=False)
