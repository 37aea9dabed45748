import csv
import io
import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from betawatch_adapters.files.options import FileOptions
from betawatch_adapters.files.reader import write_observations
from betawatch_adapters.observations import Observation
from betawatch_adapters.text_files import FileError
from betawatch_agent.ingest.importing import Policy, stage
from betawatch_agent.site.assets import WiredChannel
from tests.rig import public_file

T0 = datetime(2026, 3, 14, 10, tzinfo=UTC)
T1 = T0 + timedelta(days=18)
CLEAN = "time,b,height\n2026-03-14 10:00,0.18,1234.5\n2026-04-01 10:00,,-1.25\n"
EXPECTED = [(T0, {"b": 0.18, "height": 1234.5}), (T1, {"height": -1.25})]


def channels(*names, **wired):
    keys = dict.fromkeys(names or ([] if wired else ["b", "height"]), {}) | wired  # noqa: RUF024
    return {name: WiredChannel(samples="S", **own) for name, own in keys.items()}


def staged(path, own=None, *, lenient=False, **options):
    assets = {"a": SimpleNamespace(channels=own or channels())}
    return stage(path, assets, Policy(FileOptions(**options), lenient), lambda *_: None)


def write(folder, content, name="readings.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(path, own=None, **options):
    """Return each observation's time and values, and the notes."""
    with staged(path, own, **options) as file:
        rows = [(x.time, x.values) for part in file.staging.parts() for x in part.observations]
        return rows, "\n".join(file.notes)


def save(store, path, own=None):
    with staged(path, own) as file:
        return file.save(store, lambda *_: None)[0].total()


def dated(first, second):
    return CLEAN.replace("2026-03-14 10:00", first).replace("2026-04-01 10:00", second)


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": f"Brücke\n{CLEAN}".encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.upper(),
    "titles": f"Weir; north\nDate,2026-05-01\n\n,Section,\n{CLEAN}",
    "units": CLEAN.replace("height\n", "height\n,m,[m]\n"),
    "a total and a remark": CLEAN + "Total,0.18,1233.25\nEnd of data\n",
    "joined": CLEAN.replace("2026-04", "time,b,height\n2026-04"),
    "day first": dated("14/03/2026 10:00", "01/04/2026 10:00"),
    "month first": dated("3/14/26 10:00 AM", "4/1/26 10:00 AM"),
    "serials": dated("46095.416667", "46113.416667"),
    "epoch": dated("1773482400000", "1775037600000"),
    "date and time apart": CLEAN.replace("time", "Date,Time").replace(" ", ","),
    "zone in the heading": CLEAN.replace("time", "Time (UTC − 1)").replace("10:00", "09:00"),
    "zone in a column": CLEAN.replace("time", "tz,time")
    .replace("\n2", "\nZ,2")
    .replace("Z,2026-04-01 10", "Europe/Paris,2026-04-01 12"),
    "order in the heading": dated("14/3/26 10:00", "1/4/26 10:00").replace("time", "date (d/m/yy)"),
    "year to hour apart": dated("2026,3,14,10", "2026,4,1,10").replace("time", "year,month,day,hr"),
    "date and hour": dated("2026-03-14,10", "2026-04-01,10").replace("time", "date,hour"),
    "the hour again": CLEAN.replace("time", "date,hour").replace(":00", ":00,10"),
    "year to second apart": dated("2026,3,14,10,0,0.0", "2026,4,1,10,0,0").replace(
        "time", "Year,Month,Date,Hour,Min,Sec"
    ),
    "serial and hour": dated("46095,10:00", "46113,10:00").replace("time", "date,time"),
    "date at midnight": dated("3/14/2026 12:00:00 AM,10:00", "4/1/2026 12:00:00 AM,10:00").replace(
        "time", "date,time"
    ),
    "time in a later column": CLEAN.replace("time", "n,created_at").replace("\n2", "\n7,2"),
    "aligned": CLEAN.replace(" ", "T").replace(",,", ",NaN,").replace(",", "   "),
    "wide and unseen characters": CLEAN.replace("b,", "ｂ\u200b,").replace("0.18", "０．１８"),
    "statistics": CLEAN + "Max,0.18,1234.5\nStd Dev,,873\n",
    "long, by quantity": "Zeit;Sensor;Parameter;Wert\n14.03.2026 10:00;S1;b;0,18\n"
    "14.03.2026 10:00;S1;height;1234,5\n01.04.2026 10:00;S1;height;-1,25\n",
    "nested JSON": json.dumps(
        {"device": {"id": 1}, "rows": [{"ts": x.timestamp(), "data": y} for x, y in EXPECTED]}
    ),
    "another heading": CLEAN.replace("time", "Messzeit"),
    "long, by channel": "timestamp,sensor,value\n2026-03-14 10:00,b,0.18\n"
    "2026-03-14 10:00,other,5\n2026-03-14 10:00,Height,1234.5\n2026-04-01 10:00,height,-1.25\n",
    "JSON Lines": '{"time": "2026-03-14T10:00Z", "b": 0.18, "height": 1234.5}\n\n'
    '{"time": 1775037600, "values": {"b": null, "height": -1.25}}\n',
    "JSON": json.dumps([{"time": x.isoformat(), "values": y} for x, y in EXPECTED], indent=1),
    "TOA5": '"TOA5","station"\n"TIMESTAMP","RECORD","b","height"\n"TS","RN","m",""\n"","","",""\n'
    '"2026-03-14 10:00:00",1,"0.18",1234.5\n"2026-04-01 10:00:00",2,"NAN",-1.25\n',
    "HOBO": '"Plot Title: weir"\n"#","Date Time, GMT-04:00","b, m (LGR S/N: 1)","height (S/N: 1)"\n'
    "1,03/14/26 06:00:00 AM,0.18,1234.5\n2,04/01/26 06:00:00 AM,-888.88,-1.25\n",
    "catman": "HBM_CATMAN_DATAFILE_40\n\n01.05.2026\nSEPARATOR: 9\n\n"
    "Zeit 1\tb CH=1\tZeit 2\theight CH=2\ns\tm\ts\tm\n\t\t\t\n"
    + "T0 =14.03.2026 09:59:59\t" * 4
    + "\n"
    + "dt =1 s\t" * 4
    + "\n\n1,000\t0,18\t1,000\t1234,5\t\n2\t-1999999,7\t1555201\t-1,25\t\n",
    "LVM": "LabVIEW Measurement\t\nWriter_Version\t2\nDecimal_Separator\t,\n***End_of_Header***\n"
    + "".join(
        f"\nDate\t{day}\t{day}\nTime\t09:59:59,5\t09:59:59,5\nX0\t0,5\t0,5\nDelta_X\t1\t1\n"
        f"***End_of_Header***\nX_Value\tb\theight\tComment\n\t{cells}\n"
        for day, cells in [("2026/03/14", "0,18\t1234,5"), ("2026/04/01", "NaN\t-1,25\tlate")]
    ),
}
SAVED_AS["TOA5, edited"] = "sep=,\nWeir\n" + SAVED_AS["TOA5"].replace("\n", "\n,,,\n").replace(
    "NAN", "INF"
)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, form):
    assert read(write(tmp_path, SAVED_AS[form]))[0] == EXPECTED


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_its_one_sheet_of_readings(tmp_path):
    rows = [["Weir"], [], ["Time", "b", "height"], [T0.replace(tzinfo=None), "0,18", 1234.5]]
    rows.append([46113.416667, None, -1.25])
    path = workbook(tmp_path / "a.xlsx", notes=[["Calibrated", 3]], data=rows)
    assert read(path)[0] == EXPECTED
    workbook(path, one=rows, two=[*rows, [None, "=1+1"]])
    assert read(path, sheet="one")[0] == EXPECTED
    for options, message in [({}, "--sheet"), ({"sheet": "two"}, "row 6.*no saved result")]:
        with pytest.raises(FileError, match=message):
            read(path, **options)


@pytest.mark.parametrize("form", ["TOA5", "HOBO"])
def test_a_loggers_table_is_known_in_a_workbook_too(tmp_path, form):
    rows = list(csv.reader(io.StringIO(SAVED_AS[form])))
    assert read(workbook(tmp_path / "a.xlsx", data=rows))[0] == EXPECTED


def test_a_total_is_no_reading_with_or_without_a_label(tmp_path):
    rows = [["b", "by"], [1, "Total station"], ["=SUM(A2:A2)"], [1, "Total b:"]]
    assert read(workbook(tmp_path / "a.xlsx", data=rows))[0] == [(None, {"b": 1})]


@pytest.mark.parametrize(
    "content",
    [
        '"b, cm"\n1.5',
        "b / cm\n1.5",
        "b（cm）\n1.5",
        "B (MM)\n15",
        "b,b_unit\n1.5,cm",
        "n;b\n1;1,5 cm",
        "sensor_id,value,uom\nb,1.5,cm",
        '{"b": {"value": 1.5, "unit": "cm"}}',
        '{"data": {"b": 1.5, "unit": "cm"}}',
    ],
)
def test_a_unit_is_heeded_wherever_it_is_stated(tmp_path, content):
    assert read(write(tmp_path, content), channels(b={"unit": "mm"}))[0] == [(None, {"b": 15})]


def test_a_stopwatch_and_a_sensors_id_can_be_set_aside(tmp_path, store):
    path = write(tmp_path, "id,time (s),b\nS1,0,1\nS1,0.1,2\n")
    with staged(path, time_column="none", ignore_ids=True) as file:
        assert file.save(store, lambda *_: None)[0].total() == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("b,height\n1,2\n38,8,2\n", "line 3: this row has 3 cell.*decimals with a point"),
        ("b,height\n1,2\n3\n", "line 3: this row has 1 cell"),
        ('b,height\n"1,234",2\n', 'line 2, column "b": "1,234" may be a decimal or.*--decimal'),
        ("b;height\n1.234;2\n", "may be a decimal or thousands"),
        ("b;height\n1,5;1.234\n", "may be a decimal or thousands"),
        ("b;height\n1,5;1.25\n", 'does not have the decimal mark ","'),
        ("b\n18 mm\n", "line 2.*not a plain number.*--skip-bad"),
        ("b\nforty\n1\n", "line 2.*not a plain number"),
        ("b\ninf\n", "not a plain number"),
        ("b\n>2 <1\n", "must be less than"),
        ("time,b\n03/04/2026,1\n", 'line 2, column "time": "03/04/2026" may be.*time format'),
        ("time,b\n13/04/2026,1\n04/13/2026,1\n03/04/2026,1\n", "line 4.*may be"),
        ("time,b\n0,1\n5000,1\n", "line 2, 3: held back.*stopwatch"),
        ("time (s),b\n40000,1\n", "held back.*--time-column none"),
        ("Time (PST),b\n2026-03-14 10:00,1\n", "in PST, which is not UTC. Set the timezone"),
        ("Time GMT 04:00,b\n2026-03-14 10:00,1\n", "is not a zone like"),
        ("b,sent_at,taken_at\n1,2026-03-14,2026-03-13\n", "may each be the time"),
        ("b\tother\n1.234\t2,5\n", "may be a decimal or thousands"),
        ("b,b\n1,2\n", '2 columns are named "b"'),
        ("b,heigth\n1,2\n", 'Did you mean "height"'),
        ("b,height (mm)\n1,2\n", 'Give height a "unit"'),
        ("0.18,0.026\n", "name no channel. The channels are: b, height"),
        ('b\n"1\n2\n', "line 2: its quotes"),
        ('{"b": 1}\n{"b": \n', "line 2: it is not a JSON object"),
        (b"PK\3\4 cut short", "cannot be read as xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "this is not text"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read(write(tmp_path, content))


def test_options_settle_what_is_ambiguous(tmp_path):
    path = write(tmp_path, "nr;czas;długość\n1;01/04/2026 12:00;1,234\n".encode("cp1250"))
    options = {"time_column": 2, "time_format": "dmy", "timezone": "Europe/Warsaw"}
    for decimal, value in {",": 1.234, ".": 1234}.items():
        rows, _ = read(path, channels("długość"), encoding="cp1250", decimal=decimal, **options)
        assert rows == [(T1, {"długość": value})]


def test_all_that_is_left_out_is_reported_with_its_lines(tmp_path):
    rows = [
        "time,b,note",
        "2026-03-14,NaN,",
        "2026-03-14,x,",
        "2099-01-01,1,",
        "2026-03-14,2,",
        "3",
    ]
    rows, notes = read(write(tmp_path, "\n".join(rows)), lenient=True)
    assert [values for _, values in rows] == [{"b": 2}]
    for words in [
        '"note" (3)',
        "line 2: skipped b",
        "line 3: skip",
        "line 4: held",
        "line 6: skip",
    ]:
        assert words in notes


def test_a_record_that_begins_in_2000_is_no_unset_clock(tmp_path):
    start = datetime(2000, 1, 1, tzinfo=UTC)
    lines = [f"{start + timedelta(days)},1" for days in range(10)]
    assert len(read(write(tmp_path, "\n".join(["time,b", *lines])))[0]) == 10


def test_columns_and_units_are_those_of_the_site_file(tmp_path):
    own = channels(b={"column": "Width", "unit": "m"}, h={"column": 3, "scale": 2}, D={}, d={})
    path = write(tmp_path, 'D,width [mm],"""Höhe"""\n1,<180,3\n')
    assert read(path, own)[0] == [(None, {"D": 1, "b": {"below": 0.18}, "h": 6})]


def test_a_numbered_column_is_not_taken_from_under_another_channels_name(tmp_path):
    own = channels("b", h={"column": 2})
    assert read(write(tmp_path, "n,B\n1,2\n"), own)[0] == [(None, {"b": 2})]


def test_a_long_file_joins_the_rows_of_one_time_and_each_channel_keeps_its_own_hour(tmp_path):
    times = ["00:30", "01:30", "01:30", "02:30"]
    lines = [f"2025-10-26 {t},{x},{n},cm" for x in ("b", "height") for n, t in enumerate(times)]
    path = write(tmp_path, "\n".join(["time,channel,value,unit", *lines]))
    own = channels(b={"unit": "mm"}, height={"unit": "cm"})
    start = datetime(2025, 10, 25, 23, 30, tzinfo=UTC)
    expected = [(start + timedelta(hours=n), {"b": 10 * n, "height": n}) for n in range(4)]
    assert read(path, own, timezone="Europe/London")[0] == expected


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


REAL = {  # The column, the first time, the seconds to the next two, their values, and the count.
    "battery_sea_level.csv": (2, "1927-02-20 16:00", None, [1.67, 1.43, 1.41], 94),
    "tamar_traffic.csv": ("TrafficLoad", "2007-09-01 16:00", 1800, [1.147775, 1.06985], 2408),
    "alloy_a_cracks.csv": ("relLength", None, None, [1, 1.055556, 1.111111], 262),
    "openlab_load_test.txt": (14, "2025-05-06 17:39:55", 0.4, [3.238, 3.225, 3.253], 7631),
    "loggers/toa5_cr1000x_nan.dat": (
        "Asp_temp_L",
        "2022-05-16 12:30",
        600,
        [18.1, 17.9, 17.9],
        196,
    ),
    "loggers/hobo_rh.csv": ("Temp", "2016-06-21 16:50:13", 3600, [26.256, 25.987, 25.939], 194),
    "loggers/catman_openlab.txt": (
        "DMS_1 CH=4",
        "2025-05-06 11:30:30",
        0.2,
        [0.3768, -0.00646],
        163,
    ),
    "loggers/ni_decimal_comma.lvm": (
        "Excitation (Trigger)",
        "2013-02-19 09:51:40.727189",
        3.90625e-5,
        [0.914018, 0.537321, 0.616905],
        10,
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_each_real_file_yields_its_readings(name):
    column, first, step, values, count = REAL[name]
    rows, _ = read(public_file(f"data/{name}"), channels(x={"column": column}))
    assert [each["x"] for _, each in rows[: len(values)]] == values
    assert (rows[0][0], len(rows)) == (first and at(first), count)
    if step:
        assert rows[2][0] == at(first) + timedelta(seconds=2 * step)


def test_markers_that_catman_summed_into_the_force_are_no_readings():
    rows, notes = read(public_file("data/openlab_load_test.txt"), channels(F={"column": 17}))
    forces = [each["F"] for _, each in rows]
    assert -10 < min(forces) < max(forces) == pytest.approx(396.79, abs=0.5)
    assert "marked as missing" in notes


def test_equal_rows_count_however_far_apart_and_a_second_import_adds_nothing(tmp_path, store):
    rows = "".join(f"2026-03-14,{n % 7}\n" for n in range(6000))
    assert [save(store, write(tmp_path, "time,b\n" + rows)) for _ in "12"] == [6000, 0]
    assert save(store, write(tmp_path, "time,b\n" + rows + "2026-03-14,0\n")) == 1


def test_rows_with_neither_id_nor_time_are_known_by_their_file(tmp_path, store):
    first = "b,height\n1,2\n1,2\n"
    assert save(store, write(tmp_path, first), channels("b")) == 2
    assert save(store, write(tmp_path, first)) == 2  # The site file has gained a channel.
    assert save(store, write(tmp_path, first)) == 0
    assert save(store, write(tmp_path, first.replace(",", ";"), "copy.csv")) == 0
    assert save(store, write(tmp_path, first + "1,2\n")) == 2
    assert save(store, write(tmp_path, "b,height\n1,2\n1,3\n", "other.csv")) == 4


@pytest.mark.parametrize("time", ["", "2026-03-14"])
def test_an_import_that_was_cut_short_is_completed_by_the_next(tmp_path, store, time):
    def interrupt(*_):
        raise KeyboardInterrupt

    path = write(tmp_path, "time,b\n" + f"{time},1\n" * 6000)
    with staged(path) as file, suppress(KeyboardInterrupt):
        file.save(store, interrupt)
    assert save(store, path) == 1000


numbers = st.floats(allow_nan=False, allow_infinity=False)
observations = st.builds(
    Observation,
    st.fixed_dictionaries(
        {"b": numbers | st.just({"above": -1.0, "below": 2e30})},
        optional={
            "height": numbers | st.builds(dict, below=numbers),
            "set": st.just({"data": [1.0, -2.5], "matrix": [[1.0], [2.0]]}),
        },
    ),
    st.datetimes(
        at("2001-01-01").replace(tzinfo=None), T0.replace(tzinfo=None), timezones=st.just(UTC)
    ),
    st.none() | st.text("=+-@'\",; a1", min_size=1, max_size=6).filter(lambda s: s == s.strip()),
)


@given(st.lists(observations, min_size=1, max_size=4))
def test_an_export_reads_back_exactly_and_holds_no_formula(tmp_path_factory, rows):
    own = channels(b={"column": "height"}, height={"scale": 3, "unit": "mm"})
    own["set"] = WiredChannel(samples=["S"], noise=1)
    write_observations(output := io.StringIO(), own, rows)
    with staged(write(tmp_path_factory.getbasetemp(), output.getvalue()), own) as file:
        assert [Observation(*x) for part in file.staging.parts() for x in part.observations] == rows
    for *_, sender_id in csv.reader(io.StringIO(output.getvalue())):
        # A spreadsheet may be set to split at semicolons.
        assert not any(cell.startswith(tuple("=+-@")) for cell in sender_id.split(";"))


@settings(max_examples=400)
@given(st.sampled_from(list(SAVED_AS)), st.randoms(), st.booleans())
def test_a_damaged_file_is_read_or_refused_plainly(tmp_path_factory, form, random, lenient):
    content = SAVED_AS[form] if isinstance(SAVED_AS[form], bytes) else SAVED_AS[form].encode()
    start, junk = random.randrange(len(content)), random.choices(b'\0\n\t",;.-{19e \xff', k=2)
    content = content[:start] + bytes(junk) + content[start + random.choice([0, 2, 30, 999]) :]
    with suppress(FileError):
        rows, _ = read(write(tmp_path_factory.getbasetemp(), content), lenient=lenient)
        json.dumps([values for _, values in rows], allow_nan=False)
