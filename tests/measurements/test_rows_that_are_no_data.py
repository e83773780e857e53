"""Summaries and settings, which look like rows of a curve, and names in another letter case."""

import numpy as np
import pytest
from test_curves import read  # noqa: F401

from firefrac.errors import InputError

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def curve(count):
    x = np.arange(count) / 100
    return np.round([x, 100 * np.sin(3 * x / x[-1])], 2)


def lines(*rows, end=""):
    return "".join(",".join(f"{value:.2f}" for value in row) + f"{end}\n" for row in rows)


SUMMARIES = {
    "largest": lambda c: lines(c.max(axis=1)),
    "mean": lambda c: lines(c.mean(axis=1)),
    "sum": lambda c: lines(c.sum(axis=1)),
    "several": lambda c: lines(*(f(c, axis=1) for f in (np.min, np.max, np.mean, np.std))),
    "of the load": lambda c: f",{c[1].max():.2f}\n",
    "least": lambda c: lines(c.min(axis=1)),
    "peak": lambda c: lines(c[:, c[1].argmax()]),
    "results": lambda c: "0.125,3141.6\n",
}


@pytest.mark.parametrize("count", [20, 4000], ids=["short", "long"])
@pytest.mark.parametrize(
    "kind, gap",
    [(kind, gap) for kind in SUMMARIES for gap in ("\n", ",\n", "# results\n")]
    + [(kind, "") for kind in list(SUMMARIES)[:5]],
)
def test_a_summary_is_left_out_and_can_be_asked_for(read, kind, gap, count):
    data = curve(count)
    summary = SUMMARIES[kind](data)
    text = f"u,F\n{lines(*data.T)}{gap}{summary}"
    last = text.count("\n")
    with pytest.warns(UserWarning, match=f"as a summary.*last_line={last}"):
        np.testing.assert_array_equal(list(read(text)), data)
    assert len(read(text, last_line=last)[0]) == count + summary.count("\n")


@pytest.mark.parametrize("count", [20, 4000], ids=["short", "long"])
def test_a_summary_above_the_data_or_after_each_block(read, count):
    data = curve(count)
    rows, largest = lines(*data.T), SUMMARIES["largest"](data)
    with pytest.warns(UserWarning, match="line 2 is left out.*first_line=2"):
        np.testing.assert_array_equal(list(read(f"u,F\n{largest}\n{rows}")), data)
    with pytest.warns(UserWarning, match=f"line {count + 3} and 1 more are left out"):
        found = read("u,F\n" + 2 * f"{rows}\n{largest}\n")
    np.testing.assert_array_equal(list(found), np.hstack([data, data]))


@pytest.mark.parametrize("count", [20, 4000], ids=["short", "long"])
def test_the_peak_below_the_data_and_the_size_above_them(read, count):
    data = curve(count)
    rows, peak = lines(*data.T), lines(data.T[data[1].argmax()])
    for text in (f"u,F\n{rows}{peak}", f"u,F\n{count},2\n{rows}"):
        with pytest.warns(UserWarning, match="is left out"):
            np.testing.assert_array_equal(list(read(text)), data)


def test_a_label_in_a_column_of_text(read):
    data = curve(20)
    with pytest.warns(UserWarning, match="line 22 is left out"):
        found = read(f"u,F,note\n{lines(*data.T, end=',')}0.10,99.66,peak\n")
    np.testing.assert_array_equal(found["F"], data[1])
    rows = "".join(f"bar,{row}\n" for row in lines(*data.T).split())
    with pytest.warns(UserWarning, match="line 22 is left out"):
        np.testing.assert_array_equal(read(f"name,u,F\n{rows}Least,0,0\n")["F"], data[1])


@pytest.mark.parametrize(
    "end",
    ["\n0.20,3.00\n", "\n0.19,0.00\n", "\n0.5,0\n0.51,0\n", "0.19,14.11\n", "0.00,0.00\n"]
    + ["0.18,9.00\n", "NaN,0.00\n", "\n" + lines(*curve(6).T + [0, 1])],
    ids=["later", "broken", "pause", "twice", "closed", "unloaded", "missing", "second test"],
)
def test_the_last_points_of_a_curve_stay(read, end):
    assert len(read(f"u,F\n{lines(*curve(20).T)}{end}")[0]) == 20 + len(end.split())


@pytest.mark.parametrize(
    "line",
    [
        "Channel {k} Zeroed:    {k}\nChannel {k} Inverted:  0",
        "Channel {k} gain = 2.5\nChannel {k} offset = 0.{k}",
        "Gain {k}: 2.5 V",
        "Channel {k} range: -10 10\nChannel {k} filter: 5 50",
        "Gain {k};2,5\nOffset {k};0,{k}",
        "Width,{k},mm\nRate,0.5,mm/min",
        "Channel,{k},Zeroed,1\nChannel,{k},Inverted,0",
    ],
)
@pytest.mark.parametrize("title", ["", "Logger settings\n\n"])
def test_settings_are_no_curve(read, title, line):
    text = title + "\n".join(line.format(k=k) for k in range(1, 9))
    with pytest.raises(InputError, match="list of settings.*first_line="):
        read(text)


@pytest.mark.parametrize(
    "line",
    ["t = {k} F = {k}.5", "Step {k}: 0.{k} {k}.5", "Jan 5 10:00:0{k},{k}.5", "hold,{k},{k}.5"],
)
def test_rows_with_words_may_be_a_curve(read, line):
    text = "\n".join(line.format(k=k) for k in range(1, 9))
    np.testing.assert_array_equal(read(text)[-1], np.arange(1.5, 9))


def test_letter_case_counts_only_where_it_tells_columns_apart(read):
    found = read("t,T,LOAD [N],Größe (mN),Weg,WEG\n1.5,2,3,4,5,6\n")
    names = ["t", "T", "Load", "load [n]", "GRÖSSE", "größe (mN)", "WEG"]
    assert [found[name][0] for name in names] == [1.5, 2, 3, 3, 4, 4, 6]
    assert "Load" in found and "Größe (MN)" not in found
    with pytest.raises(InputError, match="all named 'weg'"):
        found["weg"]
