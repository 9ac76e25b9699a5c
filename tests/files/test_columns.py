"""Tables with a header, as people save them."""

import io

import numpy as np
import openpyxl
import pytest

from sbi_semple.files import Cells, Columns

PLAIN = "dose,site,size\n1.5,Köln,-2\n0.25,Bern,NA\n"
CLEAN = {"dose": [1.5, 0.25], "site": ["Köln", "Bern"], "size": [-2, np.nan]}


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


SHEET = [
    ["My data"],
    [],
    [None, "dose", "site", "size"],
    [None, 1.5, "Köln", -2],
    [None, 0.25, "Bern"],
]
SPELLINGS = {
    "plain": PLAIN.encode(),
    "code page": PLAIN.encode("cp1252"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-le"),
    "old Mac line ends": PLAIN.replace("\n", "\r").encode(),
    "decimal commas": "sep=;\ndose;site;size\n1,5;Köln;-2\n0,25;Bern;\n".encode(),
    "titles and empty rows": f"Trial 3,,\nby us\n,,\n{PLAIN}\n,,\n".encode(),
    "order and case": "Size,SITE, Dose \n-2,Köln,1.5\n,Bern,.25\n".encode(),
    "write.csv": '"","dose","site","size"\n"1",1.5,"Köln",-2\n"2",0.25,"Bern",NA\n'.encode(),
    "write.table": '"dose" "site" "size"\n"1" 1.5 "Köln" -2\n"2" 0.25 "Bern" NA\n'.encode(),
    "a note over two lines": 'dose,site,size,note\n1.5,Köln,-2,"a,\nb"\n0.25,Bern,,\n'.encode(),
    "workbook": workbook(SHEET),
}


def read(content, names=CLEAN):
    return Columns(Cells.of(content, "The table")).read(list(names))


@pytest.mark.parametrize("kind", SPELLINGS)
def test_every_spelling_gives_the_clean_table(kind):
    np.testing.assert_equal({k: c.tolist() for k, c in read(SPELLINGS[kind]).items()}, CLEAN)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (b"y\n1,5\n2,25\n", [1.5, 2.25]),
        (b'"y"\n"1",5\n"2",25\n', [5, 25]),
        (b"y\nTRUE\nfalse", [1, 0]),
    ],
)
def test_a_lone_column(content, values):
    assert read(content, "y")["y"].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,2\n3,4\n", "needs a row of column names"),
        (b"x,y\n1,5,2\n3,4\n", "line 2: 3 cells stand under 2 names"),
        (b"x,y\n1,2\n3,oops\n", "line 3: 'oops'"),
        (b"x;y\n1.234;2\n", "decimals or thousands"),
        (b'x,y\n"1,234",2\n', "decimals or thousands"),
        (b"x;y\n1,5;2.5\n", "mixes"),
        (b"who,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: that looks like a total"),
        (b"x,y,y\n1,2,3\n", "2 columns called 'y'"),
        (b"x,yy\n1,2\n", "no column 'y'.*Did you mean 'yy'"),
        (workbook(SHEET, SHEET), "several sheets"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_table_names_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content, "xy")


@pytest.mark.parametrize(
    ("content", "values", "note"),
    [
        (b"# x y\n1 2\n3 4\n", [2, 4], "header in line 1"),
        (b"# made today\n# x,y\n1,2\n# 5,6\n3,4\n", [2, 4], "after #: line 4"),
        (b"#\tx\ty\n1\t2\n3\t4\n", [2, 4], "header in line 1"),
        (b"#,x,y\n1,1,2\n2,3,4\n", [2, 4], "header in line 1"),
        (b"x,y\nA 1,2\n# 2,4\n", [2, 4], "labels begin with #: line 3"),
        (b"x,y\n1,2\nx,y\n3,4\n", [2, 4], "repeats of the header: line 3"),
        (b"x,y\na,.\nb,0.25D+01\nc,0.400-100\nd,*****\n", [np.nan, 2.5, 4e-101, np.nan], "4 row"),
        (b"x,y\na,yes\nb,None\na,NA\n", ["yes", "None", None], "header in line 1"),
        (b"x,,y\n1,7,2\n", [2], "no name: column 2"),
        (workbook([["Read me first"]], [["x", "y"], [1, True]]), [1], "it has no number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_data_is_noted(content, values, note):
    table = Columns(Cells.of(content, "The table"))
    np.testing.assert_equal(table.read(["y"])["y"].tolist(), values)
    assert note in " ".join(table.notes)


def test_known_names_find_the_header_below_a_table_of_settings():
    table = Columns(Cells.of(b"width,height\n16,16\nrate,y\n1,2\n", "The table"), ["rate"])
    assert table.read(["y"])["y"].tolist() == [2]
    assert "above the header: lines 1 to 2" in table.notes[1]


def test_a_formula_without_a_value_is_named():
    with pytest.raises(ValueError, match="line 3: the formula '=B2' was never calculated"):
        read(workbook([["x", "y"], [1, 2], [3, "=B2"]]), "xy")
