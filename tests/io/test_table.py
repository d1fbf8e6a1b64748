"""The same table, saved in many ways."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxda.errors import InputError
from jaxda.io.profile import MAX_BYTES, read_profile

HEADER = "Distance (m),Surface elevation (m),Ice thickness (m),Bed (m),Speed (m/yr)"


@pytest.fixture
def text(glacier):
    return HEADER + "\n" + glacier.to_csv(index=False, header=False, lineterminator="\n")


def rows(text):
    return text.partition("\n")[2]


def european(text):
    return text.replace(",", ";").replace(".", ",")


def thousands(text):
    return re.sub(r"(?<![.\d])(\d{1,2})(\d{3}\.\d+)", r'"\1,\2"', text)


LAYOUTS = {
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": european,
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "spaces and decimal commas": lambda t: european(t).replace(";", " "),
    "thousands": thousands,
    "tabs": lambda t: t.replace(",", "\t"),
    "aligning tabs": lambda t: t.replace(",", "\t").replace("000.0\t", "000.0\t\t", 9),
    "spaces": lambda t: t.replace(",", " "),
    "wide spaces": lambda t: t.replace(",", "    "),
    "padding": lambda t: t.replace(",", " , "),
    "bars": lambda t: t.replace(",", " | "),
    "quotes": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t),
    "trailing delimiter": lambda t: t.replace("\n", ",\n"),
    "title": lambda t: "Outlet glacier, surveyed 2019, 2020\n\n" + t,
    "padded title": lambda t: "Bed and surface,,,,\nYear,2020,,,\n,,,,\n" + t,
    "spreadsheet hint": lambda t: "sep=;\n" + european(t),
    "comments": lambda t: "# a, b\n% 1, 2, 3, 4, 5\n" + t.replace("\n", "\n# checked\n", 3),
    "comment after a row": lambda t: t.rstrip() + " # the front, roughly\n",
    "header in a comment": lambda t: "# survey\n# " + t,
    "commas in the header only": lambda t: f"# {HEADER}\n" + rows(t).replace(",", " "),
    "empty rows": lambda t: t.replace("\n", "\n\n,,,,\n"),
    "rule": lambda t: t.replace("\n", "\n-----------\n", 1),
    "footer": lambda t: t + "\nSource: a survey\n",
    "repeated header": lambda t: t.replace("\n9000.0", f"\n{HEADER}\n9000.0"),
    "upper case": str.upper,
    "lower case": str.lower,
    "true minus": lambda t: t.replace("-", "−"),
    "fortran exponents": lambda t: t.replace(".25,", ".25D+00,"),
    "units row": lambda t: "x,s,H,b,u\n[m],[m a.s.l.],[m],[m],[m/a]\n" + rows(t),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, text, assert_same, layout):
    profile = read(LAYOUTS[layout](text))
    assert_same(profile)
    assert not any("assumed" in note for note in profile.notes)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, text, assert_same, encoding):
    text = text.replace("\n", ",Névé\n")
    profile = read(text.encode(encoding))
    assert_same(profile)
    assert "Columns not used: 'Névé'." in profile.notes


def test_row_numbers_written_by_pandas_and_r(read, glacier, assert_same):
    assert_same(read(glacier.to_csv()))
    glacier.index += 1
    assert_same(read(glacier.to_csv(sep=" ", index_label=False)))


def test_rows_are_lines_of_the_file(read, text):
    assert read("title\n\n" + text).rows.tolist() == list(range(4, 45))


def test_blank_cells_in_aligned_columns_keep_their_place(read, glacier):
    glacier.loc[5, "bed"] = glacier.loc[7, "speed"] = np.nan
    for text in (glacier.to_string(index=False, na_rep=""), glacier.to_csv(index=False, sep=" ")):
        profile = read(text)
        assert profile.speed[5] == glacier.speed[5]
        assert np.flatnonzero(np.isnan(profile.speed)).tolist() == [7]


def test_a_lost_cell_between_spaces_is_refused(read, text):
    with pytest.raises(InputError, match="row 3 has 4 cells, not 5"):
        read(text.replace(",1475.25", "").replace(",", " "))


def test_decimal_commas_between_commas_are_refused(read, text):
    with pytest.raises(InputError, match="decimal commas need semicolons"):
        read(text.replace(".", ","))


@pytest.mark.parametrize(("mark", "other"), [",.", ".,"])
def test_an_ambiguous_mark_needs_the_option(read, mark, other):
    text = "x;surface;thickness;speed\n0;900;800;950\n5000;800;750;1_200\n9000;700;700;1_400"
    text = text.replace("_", mark)
    with pytest.raises(InputError, match=r"at row 3 may have a decimal mark.*--decimal"):
        read(text)
    assert read(text, decimal=other).speed.tolist() == [950, 1200, 1400]
    assert read(text, decimal=mark).speed.tolist() == [950, 1.2, 1.4]


def test_a_damaged_first_row_is_not_taken_for_a_title(read, text):
    with pytest.raises(InputError, match=r"'about 0.0' in column 'Distance \(m\)' at row 2"):
        read(text.replace("\n0.0", "\nabout 0.0"))


def test_text_among_numbers_is_named_safely(read, text):
    with pytest.raises(InputError, match=r"'\[2J14x5' in column 'Ice thickness \(m\)' at row 3"):
        read(text.replace("1475.25", "\x1b[2J14x5"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \n\n", "empty"),
        (HEADER, "no rows of numbers"),
        (bytes(range(256)) * 4, "binary"),
        (b"\x89HDF\r\n\x1a\n", "NetCDF"),
        (b"PK\x03\x04", "spreadsheet"),
        ("1," * 20_000, "longer than the limit"),
        (HEADER + "\n0,900,800,100,50", "at least 3 rows"),
    ],
    ids=range(8),
)
def test_files_that_are_not_profiles(read, content, message):
    with pytest.raises(InputError, match=rf"glacier\.csv: .*{message}"):
        read(content)


def test_paths_that_cannot_be_read(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    for name, message in (("no.csv", "no such file"), (".", "folder"), ("huge.csv", "50 MB")):
        with pytest.raises(InputError, match=message):
            read_profile(tmp_path / name)


def assert_valid_or_refused(read, content):
    try:
        profile = read(content)
    except InputError as error:
        said = [str(error)]
    else:
        said = profile.notes
        assert profile.x[0] == 0
        assert np.all(np.diff(profile.x) > 0)
        assert np.all(profile.thickness > 0)
        assert np.isfinite(profile.surface).all()
        assert profile.bed is None or np.isfinite(profile.bed).all()
        assert np.nanmin(profile.speed) >= 0
    assert all(sentence.isprintable() for sentence in said)


fuzz = settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
PIECES = [*',;\t "#-.()[]\n0\x1b', "e9", "nan", "-9999", "km", "/d", "h", "1e400", "\n\n"]
pieces = st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=4)


@fuzz
@given(content=st.binary() | st.lists(pieces | st.just(b"12")).map(b"".join))
def test_any_bytes_give_a_profile_or_a_message(read, content):
    assert_valid_or_refused(read, content)


@fuzz
@given(edits=st.lists(st.tuples(st.integers(0, 1900), st.integers(0, 9), pieces), max_size=5))
def test_any_damage_gives_a_profile_or_a_message(read, text, edits):
    content = text.encode()
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    assert_valid_or_refused(read, content)


@fuzz
@pytest.mark.filterwarnings("error")
@given(
    dropped=st.sampled_from([[], ["surface"], ["thickness"], ["bed"]]),
    edits=st.lists(
        st.tuples(
            st.slices(41),
            st.integers(0, 4),
            st.sampled_from([np.nan, 0.0, -1.0, 1.0, -999.0, 1e20, 500.0]) | st.floats(),
        ),
        max_size=4,
    ),
)
def test_any_values_give_a_profile_or_a_message(read, glacier, dropped, edits):
    glacier = glacier.copy()
    for where, column, value in edits:
        glacier.iloc[where, column] = value
    assert_valid_or_refused(read, glacier.drop(columns=dropped))
