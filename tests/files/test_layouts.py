"""Tables as vendors and spreadsheets lay them out give the clean table's returns."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.files import sources
from factorqp_jax.files.read import read_vector

pytestmark = pytest.mark.filterwarnings("ignore::factorqp_jax.FileWarning")


def prices(dates=30, names=("LOW", "NA", "OPEN")):
    moves = np.random.default_rng(0).normal(0, 0.01, (dates, len(names)))
    index = pd.bdate_range("2024-02-20", periods=dates, name="Date")
    return pd.DataFrame(100 * np.exp(moves.cumsum(0)), index, list(names)).round(3)


P = prices()
WANTED = P.pct_change().iloc[1:]
FIELDS = pd.concat({"Close": P + 1, "Adj Close": P, "Volume": (P * 1e5).round()}, axis=1)
LONG = FIELDS.rename_axis(columns=[None, "Symbol"]).stack(future_stack=True)
SERIAL = (P.index - pd.Timestamp("1899-12-30")).days
FRENCH = {2: "févr.", 3: "mars", 4: "avril"}


def relabelled(labels):
    return P.set_axis(pd.Index(labels, name="Date"))


def with_row(cells):
    header, rest = P.to_csv().split("\n", 1)
    return f"{header}\n{cells}\n{rest}"


LAYOUTS = {
    "field over ticker": FIELDS.to_csv(),
    "ticker over field": FIELDS.swaplevel(axis=1).to_csv(),
    "flat fields": FIELDS.set_axis([f"{t}.{f}" for f, t in FIELDS], axis=1).to_csv(),
    "field first": FIELDS.set_axis([f"{f}_{t}" for f, t in FIELDS], axis=1).to_csv(),
    "long": LONG.to_csv(),
    "long by ticker": LONG.swaplevel().sort_index(ascending=[True, False]).to_csv(sep=";"),
    "transposed": P.T.to_csv(),
    "transposed, dotted": relabelled(P.index.strftime("%d.%m.%Y")).T.to_csv(),
    "transposed, serial": relabelled(SERIAL).T.to_csv(),
    "dates for each": pd.concat(
        [P[[n]].reset_index()[:: (-1) ** i].reset_index(drop=True) for i, n in enumerate(P)], axis=1
    ).to_csv(index=False),
    "indices": P.reset_index().rename(lambda i: 3 * i + 7).reset_index().to_csv(),
    "calendar": P.assign(Year=P.index.year, Weekday=P.index.day_of_week).to_csv(),
    "date in parts": P.assign(Year=P.index.year, Month=P.index.month, Day=P.index.day).to_csv(
        index=False
    ),
    "serial": relabelled(SERIAL + 0.67).to_csv(),
    "seconds": relabelled((SERIAL - 25569) * 86400).to_csv(),
    "French": relabelled([f"{d.day} {FRENCH[d.month]} {d.year}" for d in P.index])[::-1].to_csv(),
    "Japanese": relabelled([f"{d.year}年{d.month}月{d.day}日" for d in P.index]).to_csv(),
    "Sydney": P.tz_localize("Australia/Sydney").to_csv(),
    "two markets": pd.concat(
        [P.iloc[:, :1].shift(21, "h"), P.iloc[:, 1:].shift(6, "h")], axis=1, sort=True
    ).to_csv(),
    "units": with_row(",USD,EUR,JPY"),
    "sectors": with_row("Sector,Retail,Banks,Homes"),
    "footer": P.to_csv() + "\n52w high,120.5,130.5,140.5\n",
    "gzip": gzip.compress(P.to_csv().encode()),
    "Parquet": FIELDS.to_parquet(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, reader=fq.read_returns, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(tmp_path / "table", **options)

    return read


def assert_clean(found, wanted=WANTED):
    assert (list(found), list(found.index)) == (list(wanted), list(wanted.index))
    assert_allclose(found, wanted, atol=1e-14)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    assert_clean(read(LAYOUTS[name], prices=True))


def test_workbooks_folders_and_pipes(read, tmp_path, monkeypatch):
    FIELDS.to_excel(book := io.BytesIO())
    assert_clean(read(book.getvalue(), prices=True))
    (folder := tmp_path / "each").mkdir()
    for name in P:
        FIELDS.xs(name, axis=1, level=1).to_csv(folder / f"{name}.csv")
    with pytest.warns(fq.FileWarning, match="'Adj Close' was read.*2 more files"):
        assert_clean(fq.read_returns(folder, prices=True))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(LAYOUTS["gzip"])))
    assert_clean(fq.read_returns("-", prices=True))
    monkeypatch.setattr(sources, "MAX_BYTES", 20_000)
    with pytest.raises(ValueError, match="larger, unpacked"):
        read(gzip.compress(b"0" * 30_000))


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
def test_large_tables(read, style):
    table = prices(400, [f"S{i}" for i in range(30)])
    table.iloc[:100, 3] = np.nan
    text = table.to_csv(na_rep="#N/A", **style)
    assert_clean(read(text, prices=True), (table / table.shift() - 1).iloc[1:])
    lines = text.split("\n")
    lines[201] = lines[201][:-2] + "x" + lines[201][-1]
    with pytest.raises(ValueError, match="line 202, column 'S29'"):
        read("\n".join(lines), prices=True)


@pytest.mark.parametrize("sep", [",", "\t", "|", " "])
@pytest.mark.parametrize("text_at", [0, 15, 30])
def test_large_tables_with_odd_cells(read, sep, text_at):
    table = prices(2500, [f"S{i}" for i in range(30)])
    table.iloc[[0, 1000, -1], [0, 29]] = np.nan  # at the ends of what pandas is given at once
    cells = table.map(lambda v: repr(v) if v == v else "NA" if sep == " " else "")
    cells.iloc[2000, 7] = "$" + cells.iloc[2000, 7]
    cells.insert(text_at, "remark", "fine")
    found = read(cells.to_csv(sep=sep), prices=True)
    wanted = (table / table.shift() - 1).iloc[1:]
    assert list(found.columns) == list(table.columns)
    assert_allclose(found, wanted, rtol=1e-9, atol=1e-14)


def test_no_return_is_lost_between_calendars(read):
    table = P.asfreq("D").assign(COIN=lambda t: 50 + np.sin(np.arange(len(t))))
    table.loc["2024-03-05", ["LOW", "NA"]] = np.nan  # a holiday
    assert_allclose((1 + read(table.to_csv(), prices=True)).prod(), table.iloc[-1] / table.iloc[0])


def test_what_is_no_price_is_named(read):
    for change, message in (
        (
            {"NA": P["NA"].where(P.index < "2024-03-01").ffill()},
            "'NA' does not move after 2024-02-29",
        ),
        ({"NA": P["NA"].where(P.index < "2024-03-01", P["NA"] / 2)}, r"'NA' -\d+% on 2024-03-01"),
        (
            {"qty": np.random.default_rng(0).integers(1e5, 1e6, 30)},
            "'qty' do not behave like a price",
        ),
    ):
        with pytest.warns(fq.FileWarning, match=message):
            read(P.assign(**change).to_csv(), prices=True)
    for spelling in ("low", "LOW.", "ＬＯＷ"):
        with pytest.warns(fq.FileWarning, match=f"'{spelling}'.*'LOW' differ only in spelling"):
            assert read(LONG.to_csv().replace("LOW", spelling, 1), prices=True).shape == (29, 4)
    with pytest.raises(ValueError, match="covariance"):
        read(WANTED.cov().to_csv())
    with pytest.raises(ValueError, match="no header"):
        read((P * 1000).astype(int).to_csv(header=False), prices=True)


def test_gaps_in_returns(read):
    table = WANTED.astype(object)
    table.iloc[5] = "#DIV/0!"
    assert read(table.to_csv()).isna().sum(axis=1).tolist() == [0] * 5 + [3] + [0] * 23
    long = (
        WANTED.set_axis([1, 2, 3], axis=1)
        .rename_axis(columns="PERMNO")
        .stack()
        .rename("RET")
        .astype(object)
    )
    long.iloc[0] = "C"
    assert read(long.to_csv()).isna().sum().to_dict() == {"1": 1, "2": 0, "3": 0}


def test_vectors(read):
    assert read("asset,name,mu\na,A Inc,5%\nb,B Inc,7%\n", read_vector).to_dict() == {
        "a": 0.05,
        "b": 0.07,
    }
    for cells, message in (
        ("5%,7", "no percent sign"),
        ("5,7", "look like percent"),
        ("n/a,0.1", "'a' has no value"),
    ):
        with pytest.raises(ValueError, match=message):
            read("asset,mu\na,{}\nb,{}\n".format(*cells.split(",")), read_vector)


def test_a_risk_model_in_long_tables_and_percent(tmp_path):
    (tmp_path / "exposures.csv").write_text("Id|Factor|Exposure\na|M|1.0\na|S|0.5\nb|M|1.2\n")
    (tmp_path / "factor_covariance.csv").write_text("F1|F2|Cov\nM|M|256.0\nM|S|10.0\nS|S|16.0\n")
    (tmp_path / "assets.csv").write_text("Id|Beta|SpecRisk%\nb|1.1|30.0\na|1.0|20.0\n")
    with pytest.raises(ValueError, match="Give percent"):
        fq.read_risk_model(tmp_path)
    model = fq.read_risk_model(tmp_path, percent=True)
    assert_allclose(model.loadings, [[1, 0.5], [1.2, 0]])
    assert_allclose(model.factor_cov, [[0.0256, 0.001], [0.001, 0.0016]])
    assert_allclose(model.specific_var, [0.04, 0.09])
    (tmp_path / "exposures.csv").write_text("Id,M,S\na,1.0,-999\nb,1.2,\n")
    with pytest.raises(ValueError, match="line 2, column 'S': -999 is a code"):
        fq.read_risk_model(tmp_path, percent=True)
