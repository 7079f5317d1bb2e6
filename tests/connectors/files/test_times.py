"""Dates, zones and elapsed times."""

import pytest

from kalmon.monitors import KalmonError
from tests.connectors.files.reading import read_text, unix

INSTANT = unix("2024-06-13T14:05:00Z")


def times(*cells, heading="time", monitor="thermal", **options):
    channel = "hr" if monitor == "thermal" else "total_assets"
    content = f"{heading}\t{channel}\n" + "".join(f"{cell}\t90\n" for cell in cells)
    return read_text(content, monitor, **options)["time"]


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-06-13 14:05", "2024-06-13t14:05:00z", "2024-06-13T19:35:00+0530"),
        *("2024-06-13 10:05:00 EDT", "2024-06-13 14:05:00,000 UTC", "2024/06/13 14:05:00"),
        *("13/06/2024 14:05", "6/13/2024 2:05:00 PM", "13.06.2024 14:05", "06/13/24 02:05:00 pm"),
        *("13-Jun-24 14:05", "June 13, 2024, 2:05 p.m.", "Thu, 13 Jun 2024 16:05:00 +0200"),
        *(
            "Thu Jun 13 14:05:00 UTC 2024",
            "2024年6月13日 14:05",
            "20240613T140500Z",
            "202406131405",
        ),
        *("13. Juni 2024 14:05", "13 juin 2024 14:05", "13.6.2024 14.05.00"),
        "Thu Jun 13 2024 16:05:00 GMT+0200 (Central European Summer Time)",
        *("1718287500", "1718287500000", "1718287500000000000", "1.7182875E+09", "45456.58680556"),
    ],
)
def test_spellings_of_one_instant(cell):
    assert times(cell) == [pytest.approx(INSTANT, abs=1e-6)]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Date\tTime", "13/06/2024\t14:05"),
        ("Date\tTime", "6/13/2024 0:00\t2:05 PM"),
        ("Year\tMonth\tDay\tHour\tMinute", "2024\t6\t13\t14\t5"),
        ("YY\tMM\tDD\thh\tmm", "2024\t06\t13\t14\t05"),
        ("Year\tDOY\tHour", "2024\t165\t1405"),
        ("Date\tHour\tMinute", "2024-06-13\t14\t5"),
        ("Date\tHour", "2024-06-13\t14.08333"),
        ("Date\tTime", "20240613\t14:05"),
        ("Date\tTime (HHMMSS)", "2024-06-13\t140500"),
        ("Date (MMDDYY)\tTime (HHMMSS)", "61324\t140500"),
        ("Date Time, GMT-04:00", "2024-06-13 10:05"),
        ("datetime\ttz_cd", "2024-06-13 09:05\tCDT"),
        ("Local time\tUnix Timestamp", "2024-06-13 16:05\t1718287500"),
        ("Date\tHeure", "13/06/2024\t14:05\t90\n13/06/2024\t14:05"),
        ("Start Date\tTime", "2024-06-13\t14:05"),
        ("Date\tTime\tAM/PM", "6/13/2024\t2:05\tPM"),
        ("Year\tMonth\tDate\tTime", "2024\t6\t2024-06-13\t14:05"),
        ("Time (UTC)\ttimezone", "2024-06-13 14:05\tEurope/Oslo"),
        ("Time\tZone", "2024-06-13 14:05\t2"),
        ("Fecha y hora", "13/06/2024 14:05"),
    ],
)
def test_columns_of_one_instant(heading, cell):
    assert set(times(cell, heading=heading)) == {INSTANT}


@pytest.mark.parametrize(
    "cell",
    [
        *("2019", "FY2019", "2019Q4", "Q4 2019", "Dec 2019", "2019-12", "20191231", "43830"),
        *("FY19", "2019A", "Q4'19", "4Q19", "Q4 FY19", "FY19 Q4"),
    ],
)
def test_a_period_is_dated_at_its_end(cell):
    assert times(cell, monitor="finance") == [unix("2019-12-31T00:00:00Z")]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Year\tQuarter", "2019\t1"),
        ("Fiscal Year\tFiscal Quarter", "2019\tQ1"),
        ("FY\tPeriod", "FY2019\tQ1"),
        ("Year\tMonth", "2019\t3"),
        ("Date\tPeriod End", "2019-05-10\t2019-03-31"),
    ],
)
def test_columns_of_one_period(heading, cell):
    assert times(cell, heading=heading, monitor="finance") == [unix("2019-03-31T00:00:00Z")]


def test_day_and_month_are_settled_by_any_row_or_the_heading_or_the_flag():
    second_of_january, first_of_february = unix("2024-01-02T00:00Z"), unix("2024-02-01T00:00Z")
    assert times(*["01/02/2024"] * 700, "01/13/2024")[0] == second_of_january
    assert times("01/02/2024", heading="Date (DD/MM/YYYY)") == [first_of_february]
    assert times("01/02/2024", date_order="mdy") == [second_of_january]
    assert times("01.02.2024") == [first_of_february]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2024"], {}, "line 2.*01 February 2024 or 02 January 2024.*--date-order dmy"),
        (["13/02/2024", "14/02/2024", "02/15/2024"], {}, "line 4.*another order.*--date-order"),
        (["24-06-13", "24-06-14"], {}, "--date-order ymd"),
        (["45456"], {}, "--unit time=s or --unit time=excel"),
        (["1", "2"], {"monitor": "finance"}, "--unit time=yr"),
        (["2024-06-13 14:05 IST"], {}, '"IST" is unknown.*--timezone'),
        (["2024-06-13 14:05"], {"timezone": "Mars/Olympus"}, "Mars/Olympus.*unknown"),
        (["2024-06-13\t1405"], {"heading": "Date\tTime"}, r'--map time="Date"\+"Time"'),
        (["2024-06-13 14:05"], {"timezone": "GMT 2"}, '"GMT 2" is unknown'),
        (["2024-06-13 14:05\t-240"], {"heading": "time\tutc_offset"}, '"-240" is unknown'),
        (["0:00", "0:05"], {}, "--unit time=min or --unit time=h"),
        (["12:00", "47:30"], {}, "--unit time=min or --unit time=h"),
        (["0", "1"], {"heading": "Time (m)"}, "not a known unit of time.*--unit time="),
        (["14\t5"], {"heading": "Hour\tMinute"}, "no column of times"),
        (["0"], {"start": "noon"}, "--start"),
        (["2024-06-13\t2024-06-14"], {"heading": "Sent\tReceived"}, '--map time="Sent"'),
    ],
)
def test_a_doubt_is_an_error_that_names_the_flag(cells, options, message):
    with pytest.raises(KalmonError, match=message):
        times(*cells, **options)


def test_the_timezone_flag_overrides_the_heading_but_not_an_offset():
    cells = "2024-06-13 16:05", "2024-06-13T14:05:00Z"
    assert times(*cells, heading="Time (UTC)", timezone="Europe/Oslo") == [INSTANT, INSTANT]


def test_a_clock_in_digits_may_lack_its_leading_zeros():
    cells = (f"2024-06-13\t{clock}" for clock in (5, 905, 2400))
    read = times(*cells, heading="Date\tTime", columns={"time": "Date+Time"})
    assert read == [unix("2024-06-13T00:00Z") + 60 * minutes for minutes in (5, 545, 1440)]


def test_an_assumed_zone_is_said():
    assert "--timezone" in read_text("time,hr\n2024-06-13 14:05,90\n").said
    assert "--timezone" not in read_text("time,hr\n2024-06-13 14:05Z,90\n").said


def test_the_hour_that_comes_twice_keeps_its_rows_in_order():
    clocks = "00:30", "01:00", "01:30", "01:00", "01:30", "02:00"
    read = times(*(f"2024-11-03 {clock}" for clock in clocks), timezone="America/New_York")
    assert read == [unix("2024-11-03T04:30Z") + 1800 * step for step in range(6)]


@pytest.mark.parametrize(("before", "apart_s"), [("00:00", 3600), ("00:45", 0)])
def test_a_time_repeated_in_that_hour_is_later_only_among_hourly_rows(before, apart_s):
    cells = (f"2024-11-03 {clock}" for clock in (before, "01:00", "01:00"))
    _, first, second = times(*cells, timezone="America/New_York")
    assert second - first == apart_s


@pytest.mark.parametrize(
    ("cells", "options", "seconds"),
    [
        (["0", "2"], {"heading": "Minutes"}, [0, 120]),
        (["0", "2"], {"heading": "Hours"}, [0, 7200]),
        (["0:05", "75:00"], {"heading": "Time (mm:ss)"}, [5, 4500]),
        (["0:05"], {"heading": "Time (hh:mm)"}, [300]),
        (["0:05", "1:00:05"], {"units": {"time": "min"}}, [5, 3605]),
        (["0:05"], {"units": {"time": "h"}}, [300]),
        (["59:59.5", "00:00.5"], {}, [3599.5, 3600.5]),
    ],
)
def test_elapsed_times_are_in_the_unit_that_is_stated(cells, options, seconds):
    assert times(*cells, **options) == seconds


def test_rows_that_differ_at_one_time_are_remarked_on():
    content = "Who,time,hr\na,0,80\nb,0,120\na,60,81\nb,60,121\n"
    assert "--map entity=COLUMN" in read_text(content).said
    assert "--map" not in read_text(content, columns={"entity": "Who"}).said
    assert "--map" not in read_text("time,hr,Tskin\n0,80,\n0,,34\n0,80,\n").said


def test_elapsed_times_count_from_the_start():
    assert times("0", "1,5", heading="Time (min)", start="2024-06-13T14:05Z") == [
        INSTANT,
        INSTANT + 90,
    ]
    assert times("0 s", "1.5 min", "1 h") == [0, 90, 3600]
    assert times("23:59:00", "00:01:00") == [86340, 86460]
    above = "Start time: 2024-06-13 14:05:00\nSample rate: 2 Hz\nHR\n90\n91\n"
    assert read_text(above)["time"] == [INSTANT, INSTANT + 0.5]
