"""A file as people save it gives the clean file's numbers, or a message that names the doubt."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("ignore::factorqp_jax.FileWarning")]
CLEAN = """Date,NA,Nestlé,7203
2024-01-11,100.5,20.25,1500.0
2024-01-12,101.0,20.0,1530.5
2024-01-15,99.75,,1511.0
2024-01-16,102.5,20.5,1490.25
2024-02-01,103.0,21.0,1502.0
"""
HEADER, *LINES = CLEAN.splitlines(keepends=True)
PRICES = np.genfromtxt(LINES, delimiter=",")[:, 1:]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(form):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda match: pd.Timestamp(match[0]).strftime(form), CLEAN)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return fq.read_returns(tmp_path / "table.csv", **options)

    return read


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in (";", "\t", "|", ", ")},
    **{
        f"line end {s!r}": CLEAN.replace("\n", s) for s in ("\r\n", "\r", ",,\n", "\n\n", "\n,,,\n")
    },
    **{
        f"dates {f}": dated(f)
        for f in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%Y%m%d",
            "%d-%b-%Y",
            '"%B %d, %Y"',
            "%Y-%m-%dT16:00:00Z",
        )
    },
    "decimal commas": GERMAN,
    "grouped decimal commas": GERMAN.replace(";15", ";1.5").replace(";14", ";1.4"),
    "currency": re.sub(r",1(\d{3}\.\d+)", r',"$1,\1"', CLEAN),
    "separator line": "sep=;\n" + GERMAN,
    "title and footer": "Closing prices, 2024\nSource: an exchange\n\n"
    + CLEAN
    + "\nCopyright 2024\n",
    "summary row": CLEAN + "Average,101.35,20.4,1506.75\n",
    "newest first": HEADER + "".join(reversed(LINES)),
    "repeated header": HEADER + "".join(LINES[:2]) + HEADER + "".join(LINES[2:]),
    "two header lines": "Price,Close,Close,Close\n" + CLEAN,
    "row numbers": "".join(
        f"{i - 1 if i else ''},{line}" for i, line in enumerate([HEADER, *LINES])
    ),
    "remarks": HEADER[:-1] + ",Remarks\n" + "".join(line[:-1] + ",ok\n" for line in LINES),
    "missing marker": CLEAN.replace(",,", ",#N/A,"),
    "holiday": CLEAN.replace("2024-01-15", "2024-01-13,,,\n2024-01-15"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_saved_forms(read, name):
    returns = read(VARIANTS[name], prices=True)
    assert list(returns.columns) == ["NA", "Nestlé", "7203"]
    assert [str(day.date()) for day in returns.index] == [line[:10] for line in LINES[1:]]
    assert_allclose(returns, PRICES[1:] / PRICES[:-1] - 1, rtol=1e-12)


@pytest.mark.parametrize(
    "cells", ["1.5%,-2%,(0.5%),1 %", "1.5,-2,-0.5,1", "0.015,−0.02,-5e-3,+.01"]
)
def test_percent(read, cells):
    a, b, c, d = cells.split(",")
    assert_allclose(read(f",x,y\nT2,{c},{d}\nT1,{a},{b}\n"), [[0.015, -0.02], [-0.005, 0.01]])


@pytest.mark.parametrize(
    ("content", "prices", "message"),
    [
        (CLEAN, False, "look like prices"),
        (CLEAN.replace("20.5", "-0.01"), True, "line 5, column 'Nestlé': a price must be positive"),
        (CLEAN.replace("20.5", "2O.5"), True, "line 5, column 'Nestlé': '2O.5' is not a number"),
        (CLEAN.replace("20.5", '"20,5"'), True, "line 5, column 'Nestlé': '20,5' is not a number"),
        (CLEAN.replace("20.5", "20,5"), True, "line 5: found 5 cells"),
        (CLEAN[:-8], True, "line 6: found 3 cells"),
        (CLEAN.replace("01-16", "01-15"), True, "line 5: the date '2024-01-15' is repeated"),
        (CLEAN.replace("01-16", "02-31"), True, "line 5: '2024-02-31' is not a date"),
        (CLEAN.replace("7203", "NA"), True, "duplicate asset labels: 'NA'"),
        ("".join(LINES), True, "line 1: numbers come before any header"),
        ("d;a;b\n1;1,234;2,500\n2;1,240;2,400\n", True, "'1,234' is ambiguous"),
        ("d,a,b\n01/02/2024,1.5,2.5\n02/01/2024,1.6,2.4\n", True, "Give dayfirst"),
        (
            "d,a,b\n1,1%,0.5\n2,-1%,-0.2\n",
            False,
            "line 2, column 'b': this number has no percent sign",
        ),
        (b"PK\x03\x04", True, "is a workbook"),
        ("", True, "has no table"),
    ],
)
def test_doubts_are_named(read, content, prices, message):
    with pytest.raises(ValueError, match=message):
        read(content, prices=prices)


def test_options_settle_doubts(read):
    text = "d;a\n01/02/2024;1,500\n02/01/2024;3\n"
    assert read(text, prices=True, decimal=",", dayfirst=False).iloc[0, 0] == 1
    assert read(text, prices=True, decimal=".", dayfirst=True).iloc[0, 0] == 499


def test_the_raw_french_files(data):
    path = data / "french" / "49_Industry_Portfolios.CSV"
    with pytest.warns(fq.FileWarning, match="8 tables and the first was read"):
        returns = fq.read_returns(path)
    wanted = pd.read_csv(path, skiprows=11, nrows=1074, index_col=0).replace(-99.99, np.nan) / 100
    assert list(returns.columns) == [name.strip() for name in wanted.columns]
    assert_allclose(returns, wanted, rtol=1e-14)
    annual = fq.read_returns(data / "french" / "F-F_Research_Data_Factors.CSV", table=2)
    assert (annual.shape, annual.index[0].year) == ((89, 4), 1927)


def test_the_real_risk_model(data, real):
    model = fq.read_risk_model(data / "riskprism")
    assert {"NA", "NAN"} <= set(model.assets)
    for found, wanted in zip(
        (model.loadings, model.factor_cov, model.specific_var), real, strict=True
    ):
        assert_allclose(found, wanted, rtol=1e-15)
