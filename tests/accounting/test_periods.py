from datetime import datetime, timedelta

import pytest

from tokenweir.accounting.periods import Buckets, Range, label


@pytest.mark.parametrize(
    ("words", "start", "end"),
    [
        (["current_week"], "2026-03-29T00:00-04:00", "2026-04-05T00:00-04:00"),
        (["week"], "2026-03-24T15:00-04:00", "2026-03-31T15:00-04:00"),
        (["month"], "2026-02-28T15:00-05:00", "2026-03-31T15:00-04:00"),
        (["year"], "2025-03-31T15:00-04:00", "2026-03-31T15:00-04:00"),
        (["Yesterday"], "2026-03-30T00:00-04:00", "2026-03-31T00:00-04:00"),
        (["LAST_MONTH"], "2026-02-01T00:00-05:00", "2026-03-01T00:00-05:00"),
        (["30D"], "2026-03-01T15:00-05:00", "2026-03-31T15:00-04:00"),
        (["12h"], "2026-03-31T03:00-04:00", "2026-03-31T15:00-04:00"),
        (["2025-12"], "2025-12-01T00:00-05:00", "2026-01-01T00:00-05:00"),
        (["2025", "2026-02"], "2025-01-01T00:00-05:00", "2026-03-01T00:00-05:00"),
        (["2026-03-08"], "2026-03-08T00:00-05:00", "2026-03-09T00:00-04:00"),
        (["2026-03-08", "2026-03-08"], "2026-03-08T00:00-05:00", "2026-03-09T00:00-04:00"),
    ],
)
def test_ranges_are_in_local_time(zone, words, start, end):
    zone("America/New_York")
    span = Range.parse(words, now=datetime(2026, 3, 31, 15))
    assert [edge.isoformat(timespec="minutes") for edge in (span.start, span.end)] == [start, end]


@pytest.mark.parametrize(
    ("name", "noon", "begins", "hours"),
    [
        ("America/New_York", datetime(2026, 3, 8, 12), "2026-03-08T00:00-05:00", 23),
        ("America/New_York", datetime(2026, 11, 1, 12), "2026-11-01T00:00-04:00", 25),
        ("America/Santiago", datetime(2026, 9, 6, 12), "2026-09-06T01:00-03:00", 23),
    ],
)
def test_days_follow_the_clocks(zone, name, noon, begins, hours):
    zone(name)
    start, end = Buckets.parse(1440).around(noon.timestamp())
    assert (label(start), (end - start) / 3600) == (begins, hours)


@pytest.mark.parametrize(
    "words",
    [["tomorrow"], ["2026-13"], ["0d"], ["7d", "today"], ["2026-05-02", "2026-05-01"], ["2026-02-30", "2026-03-01"]],
)
def test_a_bad_range_is_refused(words):
    with pytest.raises(ValueError, match=r"range|date"):
        Range.parse(words)


@pytest.mark.parametrize("name", ["Asia/Kolkata", "Asia/Kathmandu", "Australia/Lord_Howe", "Europe/Berlin"])
@pytest.mark.parametrize("minutes", [15, 60, 120, 360])
def test_shorter_buckets_follow_the_local_clock_with_no_gap_or_overlap(zone, name, minutes):
    zone(name)
    buckets = Buckets.parse(minutes)
    for day in (datetime(2026, 3, 28), datetime(2026, 4, 4), datetime(2026, 10, 3), datetime(2026, 10, 24)):
        at = day.timestamp()
        while at < day.timestamp() + 2 * 86_400:
            start, end = buckets.around(at)
            first, last = (datetime.fromtimestamp(when) for when in (start, end - 1))
            assert len({(clock.hour * 60 + clock.minute) // minutes for clock in (first, last)}) == 1
            was_put_forward = first - datetime.fromtimestamp(start - 1) > timedelta(seconds=1)
            assert (first.hour * 60 + first.minute) % minutes == 0 or was_put_forward
            assert (start, buckets.around(end - 1)) == (at, (start, end))
            at = end
