"""One reader serves logs and tables, however a logger or a spreadsheet saved them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from psp_control import InputError, check, load_problem
from psp_control.simulation.fitting import reading
from psp_control.simulation.fitting.reading import Wanted, headings_for, read_log

TIMES = 0.5 * np.arange(30)
VALVE, LEVEL = 10.0 * (TIMES >= 2), 1200.25 - 1.5 * TIMES
ROWS = list(zip(TIMES.tolist(), VALVE.tolist(), LEVEL.tolist(), strict=True))
EVE = datetime(2026, 1, 31, 23, 59, 55)


def body(form, stamp=None, start=EVE):
    def time(t):
        return (start + timedelta(seconds=t)).strftime(stamp) if stamp else t

    return "".join(form.format(time(t), u, y) + "\n" for t, u, y in ROWS)


PLAIN = "time,valve,level\n" + body("{},{},{}")
GERMAN = body("{};{};{:,}").translate(str.maketrans(".,", ",."))


def read(tmp_path, text, time="time", encoding="utf-8", **options):
    (path := tmp_path / "log.csv").write_bytes(text.encode(encoding))
    return read_log(path, Wanted(time, None, ["valve"], ["level"], **options))


FORMS = {
    "plain": PLAIN,
    "line ends": PLAIN.replace("\n", "\r\n").rstrip(),
    "comments": "# rig 2, 3 bar\n" + PLAIN.replace("\n5.0,", "\n# paused, 1, 2\n\n5.0,"),
    "numpy": "# time valve level\n" + body("{:.18e} {:.18e} {:.18e}"),
    "marks": "!A wind file\n!time \tvalve  level\n! (s)  (%)  (m)\n" + body("  {}\t{}   {}"),
    "notes above": "Logger,4,12\nRate,2\n\ntime,valve,level\ns,%,mm\n" + body("{},{},{},"),
    "units in headings": '"Time (s)","Valve [%]", Level (°C)\n' + body('"{}","{}", {}'),
    "decimal commas": "sep=;\ntime;valve;level\n" + GERMAN,
    "quoted commas": "time,valve,level\n"
    + body('"{}";{:g};"{}"').replace(".", ",").replace(";", ","),
    "other columns": ",time,state,valve,spare,level\n" + body("7,{},run,{},,{}"),
    "headings again": PLAIN.replace("\n5.0,", "\ntime,valve,level\n5.0,"),
    "summary below": PLAIN + "\nMean,8.7,1189\nEnd of test\n",
    "cut off": PLAIN + "15.0,1",
    "newest first": "time,valve,level\n" + "".join(body("{},{},{}").splitlines(True)[::-1]),
    "iso": "time,valve,level\n" + body("{},{},{}", "%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": "time;valve;level\n" + body("{};{};{}", "%d.%m.%Y %H:%M:%S,%f"),
    "twelve hours": "time\tvalve\tlevel\n" + body("{}\t{}\t{}", "%m/%d/%Y %I:%M:%S.%f %p"),
    "either date": "time,valve,level\n"
    + body("{},{},{}", "%d/%m/%y %H:%M:%S.%f", EVE + timedelta(2)),
    "month's name": "time,valve,level\n" + body("{},{},{}", "%d-%b-%Y %H:%M:%S.%f"),
    "date beside": "date,time,valve,level\n" + body("{},{},{}", "%Y/%m/%d,%H:%M:%S.%f"),
    "past midnight": "time,valve,level\n" + body("{},{},{}", "%H:%M:%S.%f"),
    "minutes": "time,valve,level\n" + body("{},{},{}", "%M:%S.%f"),
    "coarse clock": "time,valve,level\n" + body("{},{},{}", "%H:%M:%S"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_reads_as_the_clean_one(tmp_path, form):
    log = read(tmp_path, FORMS[form]).log
    assert np.column_stack([log.times, log.inputs, log.outputs]) == pytest.approx(np.array(ROWS))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_any_encoding(tmp_path, encoding):
    log = read(tmp_path, FORMS["units in headings"], encoding=encoding).log
    assert log.outputs[:, 0] == pytest.approx(LEVEL)


def test_units_come_from_the_headings_or_the_row_below(tmp_path):
    for form, unit in (("notes above", "mm"), ("units in headings", "°C"), ("marks", "m")):
        found = read(tmp_path, FORMS[form], time_unit="ms")
        assert found.log.times[1] == 500
        assert [own.unit for own in headings_for(tmp_path / "log.csv", ["2", "3"])] == ["%", unit]


def test_a_missing_input_holds_and_a_missing_output_is_left_out(tmp_path):
    text = PLAIN.replace("5.0,10.0,1192.75", "5.0,,#N/A").replace(",1191.25", ",-999")
    log, _, (note,) = read(tmp_path, text.replace(",0.0,", ",off,"))
    assert log.inputs[:, 0] == pytest.approx(VALVE)
    assert np.flatnonzero(np.isnan(log.outputs)).tolist() == [10, 12] and "line 14" in note


@pytest.mark.parametrize(
    ("text", "time", "message"),
    [
        (PLAIN, "tme", "no column is headed 'tme'. Did you mean 'time'"),
        (PLAIN, "0", "count from 1 to 3"),
        (PLAIN, "valve", "column 2 is given twice"),
        (PLAIN.replace("time", "valve"), "1", "columns 1 and 2 are all headed 'valve'"),
        (PLAIN.replace("1192.75", "1l92"), "time", "line 12: expected a number, not '1l92'"),
        (PLAIN.replace("\n5.0,", "\nS.0,"), "time", "line 12: 'S.0' stands among the rows"),
        (PLAIN.replace("\n0.0,", "\nca. 0,"), "time", "line 2: 'ca. 0' stands among the rows"),
        (PLAIN + body("{},{},{}"), "time", "line 32: the time runs backwards"),
        (PLAIN.replace(".", ","), "time", "6 cells under 3 headings"),
        ("time;valve;level\n" + body("{:.0f};1;1,250"), "time", "may be a decimal one"),
        ("time,valve,level\n" + body("{},{},{}", "%H:%M"), "time", "hours and minutes, or"),
        (
            "time,valve,level\n" + "01/02/2026,1,2\n" * 9 + "02/02/2026,1,2\n",
            "time",
            "may come first",
        ),
        (PLAIN[:120], "time", "a fit needs at least 20"),
        ("", "time", "at least two rows"),
    ],
    ids=range(14),
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, time, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(tmp_path, text, time)


def test_too_many_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_ROWS", 25)
    with pytest.raises(InputError, match="limit of 25"):
        read(tmp_path, PLAIN)


def test_tables_choose_their_columns_from_one_file(tmp_path):
    (tmp_path / "log.csv").write_text(FORMS["notes above"])
    (path := tmp_path / "p.toml").write_text(
        'format = 1\nstates.x = { initial = 0, rate = "a(t) + b(t) + u" }\ncontrols.u = {}\n'
        'end.time = 1\ncost.final = "x"\ntables.a.columns = ["time", "level"]\n'
        'tables.b = { file = "log.csv", columns = [1, 2] }\ntables.a.file = "log.csv"\n'
    )
    tables = check(path).summary()["tables"]
    assert [own["heading"] for own in tables["a"]["file"]["columns"]] == ["time", "level"]
    text = load_problem(path).text
    (tmp_path / "log.csv").unlink()
    path.write_text(text)
    problem = load_problem(path)
    rate = problem.along(problem.phases[0].rates[0], {"t": TIMES, "u": 0.0})
    assert rate == pytest.approx(VALVE + LEVEL)
