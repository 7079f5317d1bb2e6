"""Files as devices and agencies write them. Expected values are read off the files."""

import struct
from pathlib import Path

import numpy as np
import pytest

from kalmon.monitors import KalmonError
from kalmon.monitors.grid.samples import decode_samples
from tests.connectors.files.reading import read, read_text, unix
from tests.support.needs import data_path

HOBO = "hobo/EXAMPLE_DO_RUSSWOOD--02M_DO_20180918_20190610.csv"
GARMIN = "garmin/sample-activity-indoor-trainer.fit"


def export(monitor, *names, **options):
    return read(monitor, *(data_path(f"exports/{name}") for name in names), **options)


@pytest.mark.parametrize(
    ("monitor", "name", "count", "time", "first"),
    [
        ("thermal", "empatica_e4/HR.csv", 3361, "2021-10-25T07:50:55Z", {"heart_rate_bpm": 58}),
        (
            "thermal",
            "polar/Polar_Sense_HR.txt",
            548,
            "2022-04-25T11:39:02.323Z",
            {"heart_rate_bpm": 66},
        ),
        (
            "water",
            HOBO,
            5017,
            "2018-10-11T17:01-04:00",
            {
                "do_mg_l": 9.37,
                "temp_c": 15.72,
                "do_saturation_percent": 101.4,
                "pressure_kpa": 94.447,
            },
        ),
        (
            "water",
            "minidot/2019-12-13 151700Z.txt",
            49,
            "2019-12-13T15:17Z",
            {"temp_c": 14.287, "do_mg_l": 9.654},
        ),
        (
            "water",
            "usgs_rdb/03401385_uv.txt",
            598,
            "2014-03-07T00:00-05:00",
            {
                "temp_c": 7.1,
                "do_mg_l": 11.5,
                "ph": 6.6,
                "conductivity_us_cm": 38,
                "turbidity_ntu": 1.1,
            },
        ),
        (
            "water",
            "ysi/0108BAYT.csv",
            1062,
            "2008-01-29T09:00Z",
            {"temp_c": 22.56, "conductivity_us_cm": 0, "do_saturation_percent": 103.2},
        ),
        (
            "water",
            "ysi/EMBData_Retrieved10.3.2019.csv",
            1775,
            "2019-08-28T10:30Z",
            {"temp_c": 28.329, "conductivity_us_cm": 0.1},
        ),
    ],
)
def test_an_export_needs_no_flag(monitor, name, count, time, first):
    result = export(monitor, name)
    row = result.rows[0]
    assert (len(result.rows), row.pop("time")) == (count, unix(time))
    assert {k: v for k, v in row.items() if k != "entity"} == pytest.approx(first, rel=1e-5)
    assert "skipped" not in result.said


def test_usgs_times_follow_the_zone_column_into_summer():
    assert export("water", "usgs_rdb/03401385_uv.txt")["time"][-1] == unix("2014-03-13T17:00-04:00")


def test_empatica_files_make_one_recording():
    result = export("thermal", "empatica_e4/HR.csv", "empatica_e4/TEMP.csv")
    both = {"entity": "empatica_e4", "time": 1635148255, "heart_rate_bpm": 58}
    assert result.rows[40].items() > both.items()
    assert "wrist" in result.said


def test_a_watchs_temperature_is_not_skin_and_a_cut_file_gives_what_it_has():
    whole = export("thermal", GARMIN)
    assert {name for row in whole.rows for name in row} == {"entity", "time", "heart_rate_bpm"}
    cut = read_text(data_path(f"exports/{GARMIN}").read_bytes()[:3000])
    assert cut["heart_rate_bpm"] == whole["heart_rate_bpm"][: len(cut.rows)]
    assert "damaged" in cut.said


def test_campbell_files_name_their_probes_and_their_doubtful_unit():
    with pytest.raises(KalmonError, match='--map do_mg_l="doobs_5"'):
        export("water", "campbell_toa5/Catwalk.csv")
    columns = {"do_mg_l": "doobs_5", "temp_c": "wtr_1", "conductivity_us_cm": "ModbusReadTime"}
    name = "campbell_toa5/RealTimeCatwalk.csv"
    assert "--unit do_mg_l=mg/L" in export("water", name, columns=columns).said
    result = export("water", name, columns=columns, units={"do_mg_l": "mg/L"})
    assert result["do_mg_l"][:4] == [None, None, None, 7.266]
    assert result["conductivity_us_cm"][:4] == [0, None, None, 0]


def test_the_power_meters_rate_and_start_come_from_above_its_header():
    [block] = export("grid", "pq_meter_csv/Waveform_1.csv").rows
    assert (block["sample_rate_hz"], block["nominal_hz"]) == (pytest.approx(1e6 / 32.497), 60)
    assert block["time"] == pytest.approx(unix("2023-07-06T08:51:51.842-07:00") - 0.01664, abs=1e-5)
    assert decode_samples(block["current_a"])[0, :2] == pytest.approx([-13.861, -13.964])


@pytest.mark.parametrize(
    ("name", "twin"), [("test1.cfg", "3ph_generator50"), ("keating_1999.DAT", "3ph_building")]
)
def test_comtrade_equals_the_same_recording_as_csv(name, twin):
    blocks = export("grid", f"comtrade/{name}")
    truth = np.loadtxt(data_path(f"grid/{twin}.csv"), delimiter=",", skiprows=1).T
    for field, columns in (("voltage_v", truth[1:4]), ("current_a", truth[4:])):
        read_back = np.hstack([decode_samples(block) for block in blocks[field]])
        np.testing.assert_allclose(read_back, columns, atol=np.abs(columns).max() * 2e-4)


def test_comtrade_without_a_rate_or_with_several_circuits():
    assert export("grid", "comtrade/real_1999_bin.cfg")["sample_rate_hz"][0] == pytest.approx(
        1600, rel=2e-3
    )
    with pytest.raises(KalmonError, match=r'"Ia对侧".*--map current_l1_a="Ia1"'):
        export("grid", "comtrade/ascii_1991.cfg")
    columns = {f"current_l{n}_a": f"I{p}1" for n, p in enumerate("abc", 1)}
    columns |= {f"voltage_l{n}_v": f"U{p}1" for n, p in enumerate("abc", 1)}
    first = export("grid", "comtrade/ascii_1991.cfg", columns=columns).rows[0]
    assert first["time"] == pytest.approx(unix("2015-09-17T10:52:52.987545Z"), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("4.CFG", "sampled at 600 Hz, and grid needs 950"),
        ("sample_float32.cff", "sampled at 100 Hz, and grid needs 950"),
        ("sample_bin.cfg", 'needs one of current_a.*"VA", "VB", "VC", "VN"'),
    ],
)
def test_comtrade_that_no_flag_can_help_says_why(name, cause):
    with pytest.raises(KalmonError, match=cause):
        export("grid", f"comtrade/{name}")


def configuration(scaling, kind):
    return (
        f"station,relay,2013\n1,1A,0D\n1,IA,A,,kA,0.5,1,0,-32767,32767,600,5,{scaling}\n50\n1\n"
        f"2000,40\n13/06/2024,16:05:00.000000\n13/06/2024,16:05:00.000000\n{kind}\n1\n+2,+2\n0,0\n"
    )


@pytest.mark.parametrize(("scaling", "ratio"), [("P", 1), ("s", 120)])
def test_comtrade_gives_primary_amperes_and_only_the_samples_that_exist(scaling, ratio):
    Path("fault.DAT").write_text("".join(f"{n + 1},{n * 500},{n}\n" for n in range(30)))
    pair = read_text(configuration(scaling, "ASCII"), "grid", "fault.cfg")
    binary = b"".join(struct.pack("<IIh", n + 1, n * 500, n) for n in range(30))
    parts = f"--- file type: CFG ---\n{configuration(scaling, 'BINARY')}"
    parts += "--- file type: DAT BINARY: 300 ---\n"
    single = read_text(parts.encode() + binary, "grid", "fault.cff")
    assert pair.rows == single.rows
    [block] = pair.rows
    assert decode_samples(block["current_a"])[0] == pytest.approx(
        (0.5 * np.arange(30) + 1) * 1000 * ratio
    )
    assert (block["time"], block["sample_rate_hz"]) == (unix("2024-06-13T14:05Z"), 2000)
    assert "lists 40 samples, but holds 30" in pair.said
