from pathlib import Path

import pytest

from sbi_semple.files import read_table

ROWS = [[1.5, -2.0, 3e-5], [0.25, 10.0, 6.0]]
PLAIN = "1.5,-2,3e-05\n0.25,10,6\n"
TABLES = {
    "plain": PLAIN.encode(),
    "header": f"a,b,c\n{PLAIN}".encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": ("θ₁\tθ₂\tθ₃\n" + PLAIN.replace(",", "\t")).encode("utf-16"),
    "code page": f"µ,é,ß\n{PLAIN}".encode("cp1252"),
    "semicolons and decimal commas": b"a;b;c\n1,5;-2;3E-05\n0,25;10;6\n",
    "quoted decimal commas": b'"1,5","-2","3e-05"\n"0,25","10","6"\n',
    "Windows line ends": PLAIN.replace("\n", "\r\n").encode(),
    "blank rows": b"\n1.5,-2,3e-05\n,,\n\n0.25,10,6\n \n",
    "title and comment": f"My run\n# seed 3\na,b,c\n{PLAIN}".encode(),
    "spaces": b"1.5  -2 3e-05\n0.25 10 6",
    "trailing delimiters": PLAIN.replace("\n", ",\n").encode(),
    "pandas' default": b",0,1,2\n0,1.5,-2,3e-05\n1,0.25,10,6\n",
    "code fence": f"```csv\n{PLAIN}```\n".encode(),
    "full-width digits": "１．５,－２,3e-05\n0.25,１０,6\n".encode(),
    "bracketed minus": PLAIN.replace("-2", "(2)").encode(),
    "trailing minus": PLAIN.replace("-2", "2-").encode(),
    "empty column": b"a,,b,c\n1.5,,-2,3e-05\n0.25,,10,6\n",
    "text column": b"note,a,b,c\nfirst,1.5,-2,3e-05\n,0.25,10,6\n",
    "R's default": b'"","V1","V2","V3"\n"1",1.5,-2,3e-05\n"2",0.25,10,6\n',
}


def read(content, **options):
    Path("table.csv").write_bytes(content)
    return read_table("table.csv", 3, **options).tolist()


@pytest.mark.parametrize("kind", TABLES)
def test_tables(kind):
    assert read(TABLES[kind]) == ROWS


@pytest.mark.parametrize(
    "content",
    [b"1.5,-2,3e-5", b"1.5\n-2\n3e-5\n", b"x\r\n1,5\r\n-2\r\n0,00003\r\n", b"1,5;-2;3e-5"],
)
def test_an_observation_is_a_row_or_a_column(content):
    assert read(content, single=True) == ROWS[:1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no numbers"),
        (b"1,2,3\n4,5\n", "line 2: found 2"),
        (b"#DIV/0!,2,3\n1,2,3\n", "line 1: '#DIV/0!'"),
        (b"1,,3\n", "line 1: '' is not"),
        (b"1,oops,3\n1,2,3\n", "line 1: 'oops'"),
        (b"NaN,NaN,NaN\n1,2,3\n", "line 1: 'NaN'"),
        (b"1,5,2,5,3,5\n", "decimal commas"),
        (b"1,234;2.5;3\n", "mixes"),
        (b'"1,234",2,3\n', "decimals or thousands"),
        ("10²,2,3\n".encode(), "is not a finite"),
        (PLAIN.encode(), "holds 2 rows"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_errors_name_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content, single=True)


def test_columns_named_like_the_tasks_are_put_in_its_order():
    assert read(b"c,a,b\n3,1,2\n", labels="abc") == [[1, 2, 3]]
    assert read(b"z,a,b\n3,1,2\n", labels="abc") == [[3, 1, 2]]


@pytest.mark.parametrize(
    "line",
    ['"1,234.5","-2,000",3', "1.234,5;-2.000;3", "1\xa0234,5;(2 000);3", "1'234.5\t-2'000\t3"],
)
def test_thousands_separators(line):
    assert read(line.encode()) == [[1234.5, -2000, 3]]
