"""Holdings, index weights and sectors as brokers and index providers give them."""

import pytest

from factorqp_jax.files.listings import Wanted, read_groups, read_vector

pytestmark = pytest.mark.filterwarnings("ignore::factorqp_jax.FileWarning")
KNOWN = Wanted({"AAA", "BBB", "7203", "=X"})
HELD = {"AAA": 0.5, "BBB": 0.3, "7203": 0.1}
POSITIONS = {
    "a broker's values, cash and total": """"Positions for account 1234 as of 12/01/2026"

"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Security Type"
"AAA","Alder, Inc","100","$50.00","$5,000.00","Equity"
"BBB","Birch","30","$100.00","$3,000.00","Equity"
"7203","Motors","10","$100.00","$1,000.00","Equity"
"Cash & Cash Investments","--","--","--","$1,000.00","Cash"
"Account Total","--","--","--","$10,000.00","--"
""",
    "a fund's percent, title and footer": """Some Fund
Fund ticker,AAA
Holdings as of,"Dec 1, 2026"
Shares Outstanding,"1,000.00"

Name,ISIN,Ticker,Sector,Market Value,Weight (%),Shares
Alder,US0000000001,AAA,Tech,"5,000.00",50.00,100
Birch,US0000000002,BBB,Food,"3,000.00",30.00,30
Motors,JP0000000003,7203,Cars,"1,000.00",10.00,10
US Dollar,-,USD,Cash,"1,000.00",10.00,1000

"Holdings are subject to change, and are no advice."
""",
    "lots, and decimal commas": "Konto;Symbol;Stück;Gewicht %\n1;AAA;5;20,5\n2;AAA;7;29,5\n"
    "1;BBB;3;30,0\n1;7203;1;10,0\n",
    "percent without a sign": "asset,weight\nAAA,50\nBBB,30\n7203,10\nCash,10\n",
    "no header": "AAA,0.5\nBBB,0.3\n7203,0.1\n",
    "pandas' header": ",0\nAAA,0.5\nBBB,0.3\n7203,0.1\n",
    "the command's output": "asset,weight,previous,trade\nAAA,0.5,1,-0.5\n"
    "BBB,0.3,0,0.3\n7203,0.1,0,0.1\n",
}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "list.csv").write_text(text, "utf-8")
        return tmp_path / "list.csv"

    return write


@pytest.mark.parametrize("kind", POSITIONS)
def test_positions(file, kind):
    found = read_vector(file(POSITIONS[kind]), wanted=KNOWN, positions=True)
    assert found.to_dict() == pytest.approx(HELD)


def test_escaped_names(file):
    assert read_vector(file("asset,weight\n'=X,1\n"), wanted=KNOWN).to_dict() == {"=X": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,weight\nAAA,\nBBB,0.5\n", "'AAA' has no value"),
        ("asset,weight\nBBB,0.5\nAAA\n", "'AAA' has no value"),
        ("asset,name,weight\nBBB,Birch,0.5\nAAA,Alder,\n", "'AAA' has no value"),
        ("asset,x,y\nAAA,0.1,0.2\nBBB,0.3,0.4\n", "Choose among 'x', 'y' with column"),
        ("asset,shares\nAAA,1\nBBB,1\n", "no weight or market value"),
    ],
)
def test_doubts_are_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_vector(file(text), wanted=KNOWN, positions=True)


def test_a_column_by_name(file):
    found = read_vector(file("asset,x,y\nAAA,0.1,0.2\n"), wanted=KNOWN._replace(column="Y"))
    assert found.to_dict() == {"AAA": 0.2}


def test_groups(file):
    text = """Index 500 members in 2026
Company,Symbol,GICS Sector,GICS Sub-Industry,Founded
Alder,AAA,Info Tech,Software,1990
Birch,BBB,info\u00a0 tech,Chips,1950
Other,ZZZ,,Chips,1950
Motors,7203,Cars,Cars,1937
Source: the index's provider
"""
    with pytest.warns(UserWarning, match="read as one group"):
        found = read_groups(file(text), wanted=KNOWN)
    assert found == {"AAA": "Info Tech", "BBB": "Info Tech", "7203": "Cars"}
    assert read_groups(file("AAA,x\nBBB,y\n"), wanted=KNOWN) == {"AAA": "x", "BBB": "y"}
    assert read_groups(file("asset,sector\nAAA,a 1 2 3\nBBB,y\n"), wanted=KNOWN)["AAA"] == "a 1 2 3"
    with pytest.raises(ValueError, match="expected a group for 'BBB'"):
        read_groups(file("asset,sector\nAAA,x\nBBB,\n"), wanted=KNOWN)
