"""Tables as testing machines export them: in blocks, beside results, and long."""

import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from test_curves import read  # noqa: F401

from firefrac.errors import InputError
from firefrac.measurements import lines
from firefrac.measurements.curves import read_curve

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FILES = Path(__file__).parents[1] / "data" / "files"
ROWS = "0,0,0\n1,0.5,2\n2,1.5,3\n3,2.5,1\n"
TABLE = [[0, 1, 2, 3], [0, 0.5, 1.5, 2.5], [0, 2, 3, 1]]


@pytest.mark.parametrize(
    "name, names, units, count, last",
    [
        (
            "units_mts_days.csv",
            "Date|Time of day|Running time|Force",
            "d|d|s|kN",
            3,
            [41000, 0.5, 0.3, 0.75],
        ),
        ("mts_blocks.dat", "Time|Axial Displacement|Axial Force", "s|mm|kN", 12, [5.5, 0.11, 2.75]),
        (
            "bluehill_universal.csv",
            "|Time|Displacement|Force",
            "|s|mm|kN",
            20,
            [np.nan, 0.38, 0.019, 0.95],
        ),
        (
            "abaqus_xy.rpt",
            "X|RF:RF2 PI: PLATE-1 N: 7|U:U2 PI: PLATE-1 N: 7",
            "||",
            4,
            [0.3, 37.5, 0.003],
        ),
    ],
)
def test_files_of_the_field(name, names, units, count, last):
    curve = read_curve(FILES / name)
    assert ("|".join(curve.names), "|".join(curve.units), len(curve[-1])) == (names, units, count)
    np.testing.assert_array_equal([column[-1] for column in curve], last)


@pytest.mark.parametrize(
    "heading, names, units",
    [
        (
            "Running,Axial,Axial\nTime,Stroke,Force\ns,mm,N",
            "Running Time|Axial Stroke|Axial Force",
            "s|mm|N",
        ),
        (",Crosshead,Load\nTime,travel,cell", "Time|Crosshead travel|Load cell", "||"),
        ("Time,Stroke,Force\nticks,thou,klbf", "Time|Stroke|Force", "ticks|thou|klbf"),
        ("Čas,Dráha,Síla\nsek,dílek,kN", "Čas|Dráha|Síla", "sek|dílek|kN"),
        ("Operator:,A. N.,lab\nTime,Stroke,Force", "Time|Stroke|Force", "||"),
        ("Time,Stroke,Force\n-,-,-", "Time|Stroke|Force", "-|-|-"),
        ("Specimen,CT-1,Steel\nTime,Stroke,Force\ns,mm,N", "Time|Stroke|Force", "s|mm|N"),
        ("Load-displacement curve, beam 4, concrete\nt,u,F", "t|u|F", "||"),
        ("Time,Stroke,Force\n% ,mm,N\nSpecimen 1", "Time|Stroke|Force", "%|mm|N"),
        ("Time,Stroke,Force\ns,mm,N\nclock,LVDT,cell", "Time|Stroke|Force", "s|mm|N"),
        ("Tensile test,,\nTime,Stroke,Force", "Time|Stroke|Force", "||"),
    ],
)
def test_names_on_two_lines_and_unfamiliar_units(read, heading, names, units):
    curve = read(f"{heading}\n{ROWS}")
    assert ("|".join(curve.names), "|".join(curve.units)) == (names, units)
    np.testing.assert_array_equal(list(curve), TABLE)
    if heading.startswith(("Running", "Time")):
        np.testing.assert_array_equal(curve["Force"], TABLE[2])


@pytest.mark.parametrize(
    "text, warning",
    [
        ("t,u,F\n0,0,0\n1,0.5,2\nt,u,F\n2,1.5,3\n3,2.5,1\n", None),
        ("t,u,F\n0,0,0\n1,0.5,2\nBlock,2\nF,t,u\n3,2,1.5\n1,3,2.5\n", None),
        ("Results\nn,Fmax,Gc\n1,3,4\n2,3,5\n3,3,5\n\nt,u,F\n" + ROWS, None),
        ("t,u,F\n0,0,0\n1,0.5,2\nTest paused\n2,1.5,3\n3,2.5,1\n", "line 4 .'Test paused'"),
        ("t,u,F\n" + ROWS + "\nn,Fmax,Gc\n1,3,4\n", "another table.*first_line=8"),
        ("t,u,F\n" + ROWS + "\nResults\nFmax,Gc\n3,4\n", "another table"),
        ("t,u,F\n" + ROWS + "\nMaximum,2.5,3\n", "line 7"),
        ("t,u,F\n" + ROWS + "Maximum,2.5,3\nMinimum,0,0\n", "line 6.* and 1 more"),
        ("t,u,F\nStep,1\n0,0,0\n1,0.5,2\nStep,2\n2,1.5,3\n3,2.5,1\n", "line 5"),
        ("t u F\n0 0 0\n1 0.5 2\nTest was paused\n2 1.5 3\n3 2.5 1\n", "line 4"),
        ("t,u,F\n" + ROWS + "Peak values\n2,1.5,3\n", "another table"),
    ],
)
def test_the_whole_record_and_nothing_else(read, text, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = read(text)
    assert curve.names == ("t", "u", "F")
    np.testing.assert_array_equal(list(curve), TABLE)
    assert [bool(re.search(warning, str(w.message))) for w in caught] == [True] * bool(warning)


def test_blanks_that_do_not_align_and_blanks_that_do(read):
    assert read("Date   2020-01-02\nu  F\nmm  kN\n0.000  0.000\n0.010  0.300\n").units == (
        "mm",
        "kN",
    )
    comsol = (
        "% Time (s)    Opening, Y part (mm) Force (N)\n0.0           1.0                  2.0\n"
    )
    assert read(comsol).names == ("Time (s)", "Opening, Y part (mm)", "Force (N)")
    page = "\n ***** LISTING *****\n\n   TIME      12 FY\n             FY_3\n   {}      0.5000\n"
    curve = read(page.format("0.1000") + page.format("0.2000"))
    assert curve.names == ("TIME", "12 FY FY_3") and curve[0].tolist() == [0.1, 0.2]


@pytest.mark.parametrize("first", ["10:00:0{}", ""])
def test_a_first_column_without_numbers(read, first):
    rows = "".join(f"{first.format(k)},{row}\n" for k, row in enumerate(ROWS.split()))
    with pytest.warns(UserWarning, match="line 6 .'Mean"):
        np.testing.assert_array_equal(read(f"1st,t,u,F\n{rows}Mean,1,1,1\n")["F"], TABLE[2])
    with pytest.raises(InputError, match=r"missing=\['OVER'\].$"):
        read(f"at,t,u,F\n{rows.replace('0.5', 'OVER')}")


def test_specimens_of_bluehill_and_a_column_that_labview_leaves_out(read):
    rows = "".join(f",{row}\n" for row in ROWS.split())
    with pytest.warns(UserWarning, match="several tests"):
        curve = read("".join(f"{k},t,u,F\n,(s),(mm),(N)\n{rows}\n" for k in (1, 2)))
    assert curve["F"].tolist() == 2 * TABLE[2]
    assert read(f"X_Value,t,u,F,Comment\n{rows}".replace(",", "\t"))["F"].tolist() == TABLE[2]


def test_no_block_passes_for_a_title(read):
    curve = read("t,u,F\n-2,,0\n-1,,0\nt,u,F\n" + ROWS)
    np.testing.assert_array_equal(curve["t"], range(-2, 4))
    with pytest.warns(UserWarning, match="line 2 .* more are no rows of the table"):
        read("step,t,F\n" + "hold,1,2\n" * 30 + "\nt,u,F\n" + 10 * ROWS)


def test_several_tests_in_one_file(read):
    with pytest.warns(UserWarning, match="starts again on line 7"):
        assert len(read(2 * f"t,u,F\n{ROWS}")["F"]) == 8
    other_units = f"t,u,F\ns,mm,N\n{ROWS}t,u,F\ns,mm,kN\n{ROWS}"
    with pytest.raises(InputError, match=r"first_line=3 for the 4 rows.*first_line=9.*F \[kN\]"):
        read(other_units)
    assert read(other_units, first_line=9).units[2] == "kN"


@pytest.mark.parametrize(
    "damaged", ["1,OVER,2", "OVER,OVER,OVER", "1,2,3,4", "1,OVER,2\nt,u,F", "OVER,1,2\nt,u,F"]
)
def test_advice_loses_no_rows(read, damaged):
    with pytest.raises(InputError, match="[Ll]ine 6") as caught:
        read(f"t,u,F\n{ROWS}{damaged}\n{ROWS}")
    assert "_line=" not in str(caught.value)


def long_table(style, count=2500):
    """The text of a long table, with keywords for it, and its last three columns."""
    values = np.round(np.random.default_rng(0).normal(size=(count, 3)) * 500, 3)
    values[:, 0] = np.arange(count) / 8
    cells = [[f"{value:.3f}" for value in row] for row in values]
    separator, names, keywords = ",", ["t", "u", "F"], {}
    if style in ("gaps", "marks", "one gap"):
        at = slice(1500, 1501) if style == "one gap" else slice(7, None, 3)
        values[at, 1:2] = np.nan
        for row in cells[at]:
            row[1] = "-9999" if style == "marks" else ""
        keywords = {"missing": ["-9999"]} if style == "marks" else {}
    elif style == "commas":
        separator, cells = ";", [[cell.replace(".", ",") for cell in row] for row in cells]
        cells[1500][1], values[1500, 1] = "1.250,5", 1250.5
        cells[1700][1], values[1700, 1] = "1.250", 1250
    elif style == "quoted commas":
        names, cells = (
            ["", *names],
            [["", *(f'"{c}"'.replace(".", ",") for c in row)] for row in cells],
        )
    elif style == "stamps":
        names, cells = ["when", *names], [["2024-01-05 10:00", *row] for row in cells]
    elif style == "fortran":
        separator, cells = "  ", [[f"{v:.8E}".replace("E", "D") for v in row] for row in values]
    rows = [separator.join(row) for row in cells]
    if style in ("blocks", "turned"):
        for start in range(1000, count, 1000):
            rows[start] = f"\nAcquisition,{start},s\nt,u,F\n{rows[start]}"
    if style == "turned":
        rows[-100:] = ["F,u,t", *(",".join(row[::-1]) for row in cells[-100:])]
    if style == "stamps":
        rows[1500] += "\n# a comment, with, four, cells"
    return "\n".join([separator.join(names), *rows, ""]), keywords, values.T


@pytest.mark.parametrize(
    "style",
    [
        "plain",
        "gaps",
        "marks",
        "one_gap",
        "commas",
        "quoted_commas",
        "stamps",
        "fortran",
        "blocks",
        "turned",
    ],
)
@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_long_tables_are_read_exactly(read, monkeypatch, style, encoding, newline):
    monkeypatch.setattr(lines, "CHUNK", 20_001)
    text, keywords, expected = long_table(style.replace("_", " "))
    curve = read(text.replace("\n", newline).encode(encoding), **keywords)
    np.testing.assert_array_equal([curve[name] for name in "tuF"], expected)


@pytest.mark.parametrize("seed", range(5))
def test_blocks_of_any_lengths_lose_no_row(read, monkeypatch, seed):
    monkeypatch.setattr(lines, "CHUNK", 20_001)
    random = np.random.default_rng(seed)
    lengths = random.choice([2, 11, 12, 13, 40, 40, 40, 900], size=40)
    values = np.c_[np.arange(lengths.sum()), random.normal(size=(lengths.sum(), 2))]
    text = "".join(
        "\nAcquisition\nt,u,F\ns,mm,N\n" + "".join(",".join(map(str, row)) + "\n" for row in block)
        for block in np.split(values, np.cumsum(lengths)[:-1])
    )
    np.testing.assert_array_equal(list(read(text)), values.T)


def test_lines_are_counted_through_a_long_table(read, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", 20_001)
    text, _, expected = long_table("plain")
    np.testing.assert_array_equal(
        list(read(text, first_line=902, last_line=2001)), expected[:, 900:2000]
    )
    with pytest.raises(InputError, match="'2OO.000' on line 1602"):
        read(text.replace("\n200.000", "\n2OO.000"))


@pytest.mark.parametrize("style", ["plain", "quoted commas", "blocks"])
def test_a_long_table_takes_little_more_memory_than_its_numbers(tmp_path, style):
    text, _, expected = long_table(style, 30_000)
    heading, rows = text.split("\n", 1)
    (tmp_path / "a.csv").write_text(heading + "\n" + 10 * rows)
    tracemalloc.start()
    try:
        assert len(read_curve(tmp_path / "a.csv")["F"]) == 300_000
        assert tracemalloc.get_traced_memory()[1] < 3 * 10 * expected.nbytes
    finally:
        tracemalloc.stop()
