from itertools import pairwise

import numpy as np
import pytest

from kalmon.monitors import load_monitor
from kalmon.monitors.grid.samples import decode_samples


def rows_at(times, entity="file", start=1.7e9, **fields):
    """Each sample's value is its row's number."""
    return [
        {"entity": entity, "time": start + time, "time_s": time, "current_a": float(k)} | fields
        for k, time in enumerate(np.asarray(times).tolist())
    ]


def cut(rows):
    return list(load_monitor("grid").from_file_rows(rows))


def samples(blocks):
    return np.hstack([decode_samples(block["current_a"]) for block in blocks])


def breaks(blocks):
    """The first sample of each block that does not start, to half a sample, where the last ends."""
    return [
        int(samples([later])[0, 0])
        for block, later in pairwise(blocks)
        if abs((later["time"] - block["time"]) * block["sample_rate_hz"] - samples([block]).size)
        > 0.5
    ]


@pytest.mark.parametrize(
    ("rate", "decimals", "count"),
    [(30_772.07, 5, 4096), (30_772.07, 4, 4096), (6400, 3, 70_000), (50_000, 3, 40_000)],
)
def test_the_rate_is_found_behind_rounded_times(rate, decimals, count):
    blocks = cut(rows_at((np.arange(count) / rate - 0.0166).round(decimals)))
    assert [block["sample_rate_hz"] for block in blocks] == pytest.approx(
        [rate] * len(blocks), 2e-5
    )
    assert (samples(blocks) == np.arange(count)).all()
    assert blocks[0]["time"] == pytest.approx(1.7e9 - 0.0166, abs=10.0**-decimals)
    assert breaks(blocks) == []


def test_real_timestamps_serve_without_time_s():
    rows = [row | {"time_s": None} for row in rows_at(np.arange(9000) / 12_800)]
    blocks = cut(rows)
    assert blocks[0]["sample_rate_hz"] == pytest.approx(12_800, rel=1e-6)
    assert [samples([block]).size for block in blocks[:3]] == [2560, 256, 256]


@pytest.mark.parametrize("lost", [1, 40, 100_000])
def test_a_gap_ends_a_block(lost):
    places = np.arange(9000) + lost * (np.arange(9000) >= 5003)
    blocks = cut(rows_at((places / 6400).round(7)))
    assert breaks(blocks) == [5003]
    assert (samples(blocks) == np.arange(9000)).all()


def test_a_changed_rate_is_followed():
    blocks = cut(rows_at([*np.arange(5000) / 10_000, *(0.5 + np.arange(2000) / 2000)]))
    rates = [round(block["sample_rate_hz"]) for block in blocks]
    assert list(dict.fromkeys(rates)) == [10_000, 2000]
    assert (samples(blocks) == np.arange(7000)).all()


def test_interleaved_entities_keep_their_own_samples_and_fields():
    one = rows_at(np.arange(500) / 1000, "one", nominal_hz=60)
    other = rows_at(np.arange(500) / 2000, "other", sample_rate_hz=2000.5)
    blocks = cut(row for pair in zip(one, other, strict=True) for row in pair)
    facts = {(b["entity"], b["sample_rate_hz"], b.get("nominal_hz")) for b in blocks}
    assert facts == {("one", 1000, 60), ("other", 2000.5, None)}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["current_l1_a"], [1]),
        (["current_l1_a", "current_l2_a", "current_l3_a"], [1, 2, 3]),
        (["current_l1_a", "current_l3_a"], [1, np.nan, 2]),
    ],
)
def test_phases_keep_their_places(names, expected):
    cells = {name: value for value, name in enumerate(names, 1)}
    (block,) = cut(rows_at(np.arange(50) / 1000, current_a=None, voltage_l2_v=230, **cells))
    np.testing.assert_array_equal(samples([block])[:, 0], expected)
    assert decode_samples(block["voltage_v"]).shape == (1, 50)


def test_blocks_pass_through_and_rows_without_a_rate_are_not_lost():
    block = {"entity": "a", "time": 0, "sample_rate_hz": 1000, "current_a": [1, 2]}
    passed, stuck = cut([block, *rows_at([0.0] * 5)])
    assert passed == block
    assert stuck["sample_rate_hz"] is None and samples([stuck]).size == 5


def test_a_long_file_is_cut_as_it_is_read():
    rows = iter(rows_at(np.arange(40_000) / 1000))
    next(load_monitor("grid").from_file_rows(rows))
    assert next(rows, None) is not None
