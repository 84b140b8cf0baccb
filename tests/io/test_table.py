from types import SimpleNamespace

import numpy as np
import pytest

from torch_turboamp.io.checks import reading
from torch_turboamp.io.formats import list_variables
from torch_turboamp.io.formats.table import rows, splitting
from torch_turboamp.io.lab.grids import as_grid

pytestmark = pytest.mark.usefixtures("any_size")

CLEAN = "0.5,-1.25,3\n1234.5,0.002,-7\n"
VALUES = [[0.5, -1.25, 3], [1234.5, 0.002, -7]]
COLUMN = [[0.5], [-1.25], [3]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", decimal=None):
        (tmp_path / "y.csv").write_bytes(text.encode(encoding))
        with reading(tmp_path / "y.csv"):
            table = as_grid(list_variables(tmp_path / "y.csv", decimal)[0][0])
            return SimpleNamespace(values=table.load(), notes=table.notes)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("title", ["", "Spannung in µV\n"])
def test_encodings(read, encoding, title):
    assert read(title + CLEAN, encoding).values.tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n\n,,,,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "\u2212"),
        "0,5;-1,25;3\n1234,5;2,0E-03;-7\n",
        "0,5\t-1,25\t3\n1.234,5\t0,002\t-7\n",
        "0,5 -1,25 3\n1234,5 0,002 -7\n",
        '"0,5","-1,25",3\n"1234,5","0,002",-7\n',
        '0.5,-1.25,3\n"1,234.5",0.002,-7\n',
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Run 7; bench 2,,\n\na,b,c\n" + CLEAN,
        "Exposure,10\n# gain 2\n" + CLEAN,
        ",0,1,2\n0,0.5,-1.25,3\n1,1234.5,0.002,-7\n",
        "time (s),a,b,c\n0.1,0.5,-1.25,3\n0.23,1234.5,0.002,-7\n",
        "name,a,b,c,note\nleft,0.5,-1.25,3,ok\nright,1234.5,0.002,-7,ok\n",
        "2024-01-02 10:00:01,0.5,-1.25,3\n2024-01-02 10:00:02,1234.5,0.002,-7\n",
        ",0.5,-1.25,3\n,1234.5,0.002,-7",
    ],
)
def test_spellings_of_one_table(read, text):
    assert read(text).values.tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1.25\n3\n",
        "Run 7, bench 2\nbucket signal (V)\n0.5\n\n-1.25\n3\n",
        '"0,5"\n"-1,25"\n3\n',
        "0,5;\n-1,25;\n3;\n",
    ],
)
def test_spellings_of_one_column(read, text):
    assert read(text).values.tolist() == COLUMN


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ("1,5\n-2,25\n", [[1, 5], [-2, 25]], [[1.5], [-2.25]]),
        ("Run 7, bench 2\n1,5\n-2,25\n", [[1, 5], [-2, 25]], [[1.5], [-2.25]]),
        ("1,234;7\n2,500;8\n", [[1234, 7], [2500, 8]], [[1.234, 7], [2.5, 8]]),
        ("1.234\n987\n", [[1.234], [987]], [[1234], [987]]),
    ],
)
def test_two_readings_need_the_flag(read, text, as_point, as_comma):
    with pytest.raises(ValueError, match=r"y\.csv: line \d.*--decimal"):
        read(text)
    assert read(text, decimal="point").values.tolist() == as_point
    assert read(text, decimal="comma").values.tolist() == as_comma


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("a,b\n", "no numbers"),
        ("1.5,,3\n4,5,6\n", "line 1: a cell is empty"),
        ("1.5,2,3\n4,5\n", "line 2 has 2 values"),
        ("NaN\n2\n", "line 1: 'NaN'"),
        ("#DIV/0!,2.5\n1,2\n", "line 1: '#DIV/0!'"),
        ("1.2.3\n2\n", "line 1: '1.2.3'"),
        ("oops,2.5,3\n4,5,6\n", "column 1, line 1: 'oops'"),
        ("1.5\n0,5\n2.5\n3.5\n", "line 2"),
        ("0,001,0,532\n0,002,0,048\n", "looks like one number"),
        ("1\n1_0\n", "line 2: '1_0'"),
        ("1.5;2\n2,5;3\n", "line 2: '2,5' does not have a decimal point"),
        ("PK\3\4", "workbook"),
    ],
)
def test_refusals_name_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=f"y.csv: .*{cause}"):
        read(text)


def test_one_column_with_decimal_commas_that_cannot_be_two(read):
    assert read("Signal, V\n0,05\n-1,25\n3\n").values.tolist() == [[0.05], [-1.25], [3]]


def test_numbered_counts_are_not_decimals(read):
    counts = [512, 77, 903, 41, 650, 8, 333, 129]
    table = read("".join(f"{k},{count}\n" for k, count in enumerate(counts)))
    assert table.values[:, 0].tolist() == counts


def test_what_is_left_out_is_noted(read):
    y = np.random.RandomState(0).randn(10)
    table = read("Title\n" + "".join(f"{k / 10},{value}\n" for k, value in enumerate(y)))
    assert table.values[:, 0].tolist() == y.tolist()
    assert "line 1" in table.notes[0] and "time axis" in table.notes[1]


def test_complex_numbers_of_matlab_and_numpy(read):
    assert read("1+2i,-0.5-1e-3i\n (1.5e+00-2j),3\n").values.tolist() == [
        [1 + 2j, -0.5 - 0.001j],
        [1.5 - 2j, 3],
    ]


@pytest.mark.parametrize(
    ("form", "delimiter"), [("%.17g", ","), ("%d", ","), ("%.0e", "\t"), ("%9.4f", " ")]
)
def test_a_large_plain_table_is_not_looked_at_cell_by_cell(tmp_path, monkeypatch, form, delimiter):
    path, looked_at, tidy = tmp_path / "y.csv", [], rows.tidy
    values = np.random.RandomState(0).randn(9000, 4) * [1, 1e-3, 1e2, 1e6]
    np.savetxt(path, values, form, delimiter, "\r\n", delimiter.join("abcd"), comments="")
    monkeypatch.setattr(rows, "tidy", lambda cell: looked_at.append(cell) or tidy(cell))
    (variable,) = list_variables(path)[0]
    expected = np.loadtxt(path, delimiter=delimiter.strip() or None, skiprows=1)
    np.testing.assert_array_equal(variable.load(), expected)
    assert len(looked_at) < values.size / 20


def test_a_fault_deep_in_a_large_table_is_named_by_its_line(read):
    lines = [f"{n * n % 977 / 8};{n % 13}".replace(".", ",") for n in range(20000)]
    assert read("\n\n".join(lines)).values[-1].tolist() == [19999**2 % 977 / 8, 19999 % 13]
    lines[15000] = "1,5;OVLD"
    with pytest.raises(ValueError, match="line 30001: 'OVLD'"):
        read("\n\n".join(lines))


def test_rows_too_long_to_be_looked_through(read, monkeypatch):
    monkeypatch.setattr(splitting, "MOST_COLUMNS", 2)
    assert read(CLEAN).values.tolist() == VALUES
    with pytest.raises(ValueError, match="a cell is empty"):
        read("1.5,,3\n4,5,6\n")
