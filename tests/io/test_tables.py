import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfilt import DataWarning, InputError
from jaxfilt.io.kinetics import read_curves, read_input_function
from jaxfilt.io.timing import read_times

CLEAN = "time,Süd,b\n0,1.5,2\n30,-0.25,\n90,1e3,4\n"
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": " time  Süd b\n0  1.5 2\n30 -0.25 n/a \n90 1e3 4".encode(),
    "decimal commas": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
    "titles": ("Scan 7\nTime,14:05\n\n" + CLEAN + ",,\n").encode(),
    "empty last column": CLEAN.replace("\n", ",\n").encode(),
    "minutes": "TIME [min],Süd,b\n0,1.5,2\n0.5,-0.25,NaN\n1.5,1e3,4\n".encode(),
    "row numbers": ",time,Süd,b\n0,0,1.5,2\n1,30,-0.25,\n2,90,1e3,4\n".encode(),
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(save, form):
    table = read_curves(save(FORMS[form]), None, None)
    assert table.names == ["Süd", "b"]
    assert_array_equal(table.frames.start, [0, 30, 90])
    assert_array_equal(table.data, [[1.5, -0.25, 1000], [2, np.nan, 4]])


def test_a_guessed_code_page_is_reported(save):
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert read_curves(save(CLEAN.encode("cp1252")), None, None).names[0] == "Süd"


def test_a_column_of_remarks_is_left_out_with_a_warning(save):
    with pytest.warns(DataWarning, match="left out: Remarks"):
        table = read_curves(save("time,Remarks,a\n0,,1\n5,moved,2\n"), None, None)
    assert table.names == ["a"] and table.data.tolist() == [[1, 2]]


def test_frames_and_weights_are_not_curves(save):
    text = "Frame Start (min),frame_duration [s],time,weight,1\n0,60,30,0,5\n1,30,75,2,6\n"
    table = read_curves(save(text), None, None)
    assert table.names == ["1"]
    assert_array_equal(list(vars(table.frames).values()), [[0, 60], [60, 30], [0, 2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("time,a\n", "no rows"),
        ("time\n1\n2\n", "no curves"),
        ("t,a\n1,2\n", "No column is named time"),
        ("time,a\n1,2\n2,high\n", "Line 3, column 'a': 'high' is not a number"),
        ("time,a,b\n1,2,3\n2,3", "Line 3 has 2 cells"),
        ("time,a\n1,2,5\n", "Line 2 has 3 cells"),
        ("time;a\n1;1,234\n2;12\n", "decimals or thousands"),
        ("time;a\n1;1,5\n2;1.234\n", "decimals or thousands"),
        ("time,a,a\n1,2,3\n", "Two curves are named 'a'"),
        ("time,,a\n1,2,3\n", "Column 2 has no name"),
        ("time [frames],a\n1,2\n", "unit of 'time .frames.' is unknown"),
        ("time,frame_duration,a\n1,1,2\n", "either time, or frame_start"),
        ("frame_start,a\n1,2\n", "either time, or frame_start"),
        ("time,a\n2,1\n1,1\n", "must increase"),
        (b"PK\3\4\0\0" + bytes(range(128, 256)), "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_name_and_the_cause(save, text, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read_curves(save(text), None, None)


@pytest.mark.parametrize("text", ["0\n5\n20\n", "0 5 20", "0,5,20\n", "time,note\n0,a\n5,b\n20,c"])
def test_times_may_be_a_bare_list(save, text):
    assert_array_equal(read_times(save(text), 3).start, [0, 5, 20])


def test_a_bare_list_with_decimal_commas_is_not_two_columns(save):
    with pytest.raises(InputError, match="must name either"):
        read_times(save("0,5\n5,5\n20,5\n"), 3)


def test_samples_that_were_not_taken_are_bridged(save):
    supply = read_input_function(save("time,plasma,blood\n10,,1\n20,4,\n40,2,4\n50,n/a,3\n"))
    assert_allclose([supply.plasma, supply.blood], [[2, 4, 2, 2], [1, 2, 4, 3]])


def test_a_misnamed_blood_column_is_not_dropped_silently(save):
    with pytest.warns(DataWarning, match="not wholeblood"):
        read_input_function(save("time,plasma,wholeblood\n0,0,0\n10,1,2\n"))
