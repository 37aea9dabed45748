import csv
import io
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.csv_tables import read_table
from adapters.observations import Observation
from adapters.reading_files import read_observations, unused_columns, write_observations
from adapters.text_files import FileError
from betawatch import Channel

CHANNELS = {"b": Channel(samples="b"), "height": Channel(samples="h")}
CLEAN = "time,b,height\n1927-02-20 16:00,0.18,0.026\n2026-03-01,,1.25\n"
EXPECTED = [
    Observation({"b": 0.18, "height": 0.026}, datetime(1927, 2, 20, 16, tzinfo=UTC)),
    Observation({"height": 1.25}, datetime(2026, 3, 1, tzinfo=UTC)),
]


def read(folder, content):
    path = folder / "readings.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path)
    unused_columns(table, CHANNELS)
    return read_observations(table, CHANNELS)


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.upper(),
    "quotes": CLEAN.replace("0.18", '"0.18"').replace("height", '"height"'),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, form):
    assert read(tmp_path, SAVED_AS[form]).observations == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("b\n1\n\n38,8\n", "line 4: this row has 2 cell.*decimals with a point"),
        ("Inspection\nb,height\n1,2\n", "line 2: .*Remove any title"),
        ("b,height\n1,2\n3\n", "line 3: this row has 1 cell"),
        ('b,height\n"1,234",2\n', 'line 2, column "b": "1,234" is not a plain number'),
        ("b;height\n1,234;2\n", 'line 2, column "b": "1,234" may be a decimal or thousands'),
        ("b;height\n1.234;2\n", "may be a decimal or thousands"),
        ("b;height\n1,5;1.234\n", "has a point, and other cells a comma"),
        ("b\n18 mm\n", "line 2.*not a plain number"),
        ("b\ninf\n", "not a plain number"),
        ("time,b\n03/04/2026,1\n", 'line 2, column "time": "03/04/2026" is not a time'),
        ("b,b\n1,2\n", '2 columns are named "b"'),
        ("b,heigth\n1,2\n", 'Did you mean "height"'),
        ("b,height (mm)\n1,2\n", 'Did you mean "height"'),
        ("0.18,0.026\n", "names no channel. The channels are: b, height"),
        ('b\n"1\n2\n', "Check the quotes"),
        ("b,note\n1,été\n".encode("cp1252"), "line 2: this is not UTF-8"),
        (CLEAN.encode("utf-16-le"), "UTF-16 with no mark"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, content)


def test_values_marked_as_missing_are_skipped_and_reported(tmp_path):
    decoded = read(tmp_path, "b,height\n1,2\nNaN,3\n")
    assert [each.values for each in decoded.observations] == [{"b": 1, "height": 2}, {"height": 3}]
    assert "line 3" in decoded.problems[0]


def test_channels_that_differ_only_in_case_are_kept_apart(tmp_path):
    (path := tmp_path / "readings.csv").write_text("D\n1\n")
    assert read_observations(read_table(path), dict.fromkeys("dD", CHANNELS["b"])).observations == [
        Observation({"D": 1})
    ]


observations = st.builds(
    Observation,
    st.dictionaries(
        st.sampled_from(list(CHANNELS)),
        st.floats(allow_nan=False, allow_infinity=False)
        | st.sampled_from([{"above": -1.0}, {"above": 1.0, "below": 2e30}]),
        min_size=1,
    ),
    st.datetimes(timezones=st.just(UTC)),
    st.none() | st.text("=+-@'\",; a1", min_size=1, max_size=6).filter(lambda s: s == s.strip()),
)


@given(st.lists(observations, max_size=4))
def test_an_export_reads_back_exactly_and_holds_no_formula(tmp_path_factory, rows):
    write_observations(output := io.StringIO(), CHANNELS, rows)
    assert read(tmp_path_factory.getbasetemp(), output.getvalue()).observations == rows
    for *_, sender_id in csv.reader(io.StringIO(output.getvalue())):
        # A spreadsheet may be set to split at semicolons.
        assert not any(cell.startswith(tuple("=+-@")) for cell in sender_id.split(";"))
