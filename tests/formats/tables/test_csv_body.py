"""A large CSV file, which Arrow splits in blocks, reads as a small one does."""

import io
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtwin.errors import InputError
from gridtwin.formats.tables import csv_body
from gridtwin.formats.tables.recording import open_recording
from gridtwin.textio import sheet

HEADER = "time,pmu,bus,magnitude,angle"
ROWS = 30_000
ODD_LINES = [
    *(
        "",
        ",,",
        " , ,\xa0",
        "# note",
        "# a,b,c",
        "##,,",
        "#7,1,2",
        "a,b,c",
        " a , b , c ",
        "a,b,c,",
    ),
    *("1,2", "1,2,3,", "1,2,3,4", ",2,3", "1, 2,  3", '1,"2,5",3', '1, "2,5"', '"1""",2"x,"3"y'),
    *('1,"two\nlines",3', '1,2,"two\nlines"', '1,2,"open', "Süd,2,c", "\x1a"),
]


def sheet_of(text):
    return sheet.Sheet(io.StringIO(text, newline=""), Path("t"), lambda cells: "b" in cells, "")


def outcome(rows):
    try:
        return [(line, [cell.strip(" ") for cell in cells]) for line, cells in rows]
    except InputError as error:
        return str(error)


def by_columns(text, block):
    for lines, columns in csv_body.csv_columns(sheet_of(text), block):
        yield from zip(lines, zip(*(one.to_pylist() for one in columns), strict=True), strict=True)


@settings(max_examples=250)
@given(
    st.lists(st.just("1,2,3") | st.sampled_from(ODD_LINES), max_size=8),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([1, 2, 100]),
    st.booleans(),
)
def test_blocks_give_the_rows_lines_and_faults_of_the_row_reader(lines, end, block, ended):
    text = end.join(["a,b,c", "1,2,3", *lines]) + end * ended
    expected = outcome(sheet_of(text).rows())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sheet, "_SAMPLE_LINES", 2)
        assert outcome(by_columns(text, block)) == expected


def large_table(path, last_row, row="{},Bonn,1,1.0594,-0.05\n", encoding="utf-8"):
    body = "".join(map(row.format, range(ROWS)))
    path.write_text(f"Title\n{HEADER}\n{body}\n{last_row}\n", encoding)
    return [path]


@pytest.mark.parametrize(
    "row", ["{},Bonn,1,1.0594,0\n", '{},"Bonn, Süd",1,1.0594,0\r\n', "{}, Bonn, 1, 1.0594, 0,\n"]
)
def test_a_regular_body_is_not_read_row_by_row(tmp_path, monkeypatch, row):
    monkeypatch.setattr(sheet.Sheet, "rows_of", None)
    with open_recording(large_table(tmp_path / "t.csv", "", row)) as recording:
        assert len(recording) == ROWS
        assert {value for block in recording.blocks() for value in block["phasor"]} == {1.0594}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("9,Bonn,1,#REF!,0", ", column 'magnitude': '#REF!' is not a number"),
        ("soon,Bonn,1,1,0", ", column 'time': 'soon' is not a date"),
        ("9,Bonn,1,1,05,0", " has 6 cells and the header 5"),
    ],
)
def test_a_fault_far_into_a_file_is_named_by_its_line(tmp_path, row, cause):
    paths = large_table(tmp_path / "t.csv", row)
    with pytest.raises(InputError, match=f"line {ROWS + 4}{cause}"), open_recording(paths):
        pass


def test_two_pmus_that_first_appear_far_into_a_windows_file_stay_two(tmp_path):
    rows = "0,München,2,1,0\n0,Mönchen,2,1.01,0"
    with open_recording(large_table(tmp_path / "t.csv", rows, encoding="cp1252")) as recording:
        assert [signal.pmu for signal in recording.signals] == ["Bonn", "München", "Mönchen"]


def test_a_name_padded_with_nul_is_the_same_name(tmp_path):
    (tmp_path / "t.csv").write_text(f"{HEADER}\n0,Bonn,1,1,0\n1,Bonn\0,1,1,0\n")
    with open_recording([tmp_path / "t.csv"]) as recording:
        assert [signal.pmu for signal in recording.signals] == ["Bonn"]
