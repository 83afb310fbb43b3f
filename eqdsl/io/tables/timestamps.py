"""Dates and clock times as loggers write them, read as seconds from the first row.

A general date parser decides for each cell whether the day or the month comes first, and guesses in silence.
Here the whole column decides, and what stays in doubt is told.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span, warning

MINUTE = 60
HOUR = 3600
DAY = 86400
EPOCH = date(1970, 1, 1)
FIRST_SHORT_YEAR = 70  # "70" is 1970, and "69" is 2069
GAP_FACTOR = 10  # a step this many times longer than the others is a gap in the log

# The first letters of each month in English, and where they differ in German, French, Spanish and Italian.
MONTH_NAMES = (
    "jan ene gen",
    "feb fév fev",
    "mar mär mrz",
    "apr avr abr",
    "may mai mag",
    "jun juin giu",
    "jul juil lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt ott",
    "nov",
    "dec dez déc dic",
)
MORNING = ("am", "오전", "上午", "午前")
AFTERNOON = ("pm", "오후", "下午", "午後")

CLOCK = re.compile(
    r"""(?:(?P<half_before>오전|오후|上午|下午|午前|午後)\s*)?
    (?<!\d)(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d|60))?
    (?:[.,:](?P<fraction>\d+))?
    (?:\s*(?P<half_after>[ap]\.?\s?m\.?))?
    (?:\s*(?:z|uhr|utc|gmt)?\s*(?P<offset>[+-]\d\d(?::?\d\d)?)?)$""",
    re.VERBOSE | re.IGNORECASE,
)
# A clock time with the date after it, or only the year, as in "Sun Feb 1 12:55:00 2026".
CLOCK_INSIDE = re.compile(r"(?i)(?P<before>(?:.* )?)(?P<clock>\d\d?:\d\d[\d:.]*(?: ?[ap]m)?),? (?P<after>\d.{3,})")
WEEKDAY = r"(?:[^\W\d_]{2,10}\.?,?\s+)?"
MONTH_WORD = r"(?P<month>[^\W\d_]{3,10})\.?"
DAY_NUMBER = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
YEAR_LAST = r"(?P<year>\d{4}|\d\d)"
DATE_FORMS = tuple(
    re.compile(WEEKDAY + form)
    for form in (
        r"(?P<year>\d{4})\s*[-/.년年]\s*(?P<month>\d{1,2})\s*[-/.월月]\s*(?P<day>\d{1,2})\s*[.일日]?",
        r"(?P<day>\d{1,2})\.\s?(?P<month>\d{1,2})\.\s?" + YEAR_LAST,  # with points, the day always comes first
        r"(?P<first>\d{1,2})[-/](?P<second>\d{1,2})[-/]" + YEAR_LAST,
        DAY_NUMBER + r"[-/ ]?" + MONTH_WORD + r",?[-/ ]?" + YEAR_LAST,
        MONTH_WORD + r"[-/ ]" + DAY_NUMBER + r",?[-/ ]" + YEAR_LAST,
        r"(?P<year>\d{4})[-/ ]" + MONTH_WORD + r"[-/ ](?P<day>\d{1,2})",
    )
)
COMPACT_DATE = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)")  # a date only if a clock time follows
COULD_BE_STAMP = re.compile(r"\d:\d\d|\d\s*[-/.년年]\s*\d+\s*[-/.월月]\s*\d|[^\W\d_]{3}.*\d\d")


class Stamp(NamedTuple):
    """One cell. A date such as 01/02/2026 has two readings, and either may not exist."""

    has_date: bool
    day_first: date | None
    month_first: date | None
    clock: float | None  # seconds since midnight
    is_short_clock: bool = False  # 03:20 is hours and minutes, but a stopwatch would mean minutes and seconds


class Times(NamedTuple):
    seconds: Values  # from the first row; NaN for an empty cell
    start: float  # of the first row, in seconds from 1970 or from midnight
    doubts: tuple[Diagnostic, ...]


def read_stamp(text: str) -> Stamp | None:
    """A date, a clock time or both; nothing if the text is something else."""
    if not COULD_BE_STAMP.search(text):
        return None
    text = " ".join(text.split())
    inside = CLOCK_INSIDE.fullmatch(text)
    if inside:
        text = f"{inside['before']}{inside['after']} {inside['clock']}"
    clock = CLOCK.search(text)
    if clock is None:
        return _read_date(text, DATE_FORMS)
    date_text = text[: clock.start()].rstrip("T ,_-")
    if not date_text:
        return _read_clock_alone(clock)
    stamp = _read_date(date_text, (*DATE_FORMS, COMPACT_DATE))
    if stamp is None:
        return None
    return stamp._replace(clock=_seconds_since_midnight(clock))


def _read_date(text: str, forms: Sequence[re.Pattern[str]]) -> Stamp | None:
    for form in forms:
        match = form.fullmatch(text)
        if match is None:
            continue
        year = _full_year(match["year"])
        if "first" in form.groupindex:
            first = int(match["first"])
            second = int(match["second"])
            return Stamp(True, _date(year, second, first), _date(year, first, second), None)
        month = _month_number(match["month"])
        if month is not None:
            day = _date(year, month, int(match["day"]))
            return Stamp(True, day, day, None)
    return None


def _full_year(text: str) -> int:
    year = int(text)
    if len(text) == 4:
        return year
    return year + (1900 if year >= FIRST_SHORT_YEAR else 2000)


def _month_number(text: str) -> int | None:
    if text.isdigit():
        return int(text)
    for number, names in enumerate(MONTH_NAMES, start=1):
        if text.lower().startswith(tuple(names.split())):
            return number
    return None


def _date(year: int, month: int, day: int) -> date | None:
    try:
        return date(year, month, day)
    except ValueError:
        return None


def _read_clock_alone(clock: re.Match[str]) -> Stamp:
    has_two_parts = clock["seconds"] is None and not _half_of_day(clock)
    if has_two_parts and clock["fraction"]:  # a stopwatch's 03:20.5
        seconds = int(clock["hours"]) * MINUTE + float(f"{clock['minutes']}.{clock['fraction']}")
        return Stamp(False, None, None, seconds)
    return Stamp(False, None, None, _seconds_since_midnight(clock), is_short_clock=has_two_parts)


def _half_of_day(clock: re.Match[str]) -> str:
    return re.sub(r"[. ]", "", clock["half_before"] or clock["half_after"] or "").lower()


def _seconds_since_midnight(clock: re.Match[str]) -> float:
    hours = int(clock["hours"])
    half = _half_of_day(clock)
    if half in MORNING:
        hours = hours % 12
    elif half in AFTERNOON:
        hours = hours % 12 + 12
    seconds = float(f"{clock['seconds'] or 0}.{clock['fraction'] or 0}")
    return hours * HOUR + int(clock["minutes"]) * MINUTE + seconds - _zone_offset(clock["offset"])


def _zone_offset(text: str | None) -> int:
    if not text:
        return 0
    digits = text[1:].replace(":", "")
    seconds = int(digits[:2]) * HOUR + int(digits[2:] or 0) * MINUTE
    return -seconds if text.startswith("-") else seconds


def read_times(texts: Sequence[str], span_of: Callable[[int], Span | None]) -> Times:
    """Reads a column of dates or clock times, in which "" is an empty cell. `span_of` locates a row."""
    return _TimeColumn(texts, span_of).read()


class _TimeColumn:
    def __init__(self, texts: Sequence[str], span_of: Callable[[int], Span | None]) -> None:
        self.texts = texts
        self.span_of = span_of
        self.doubts: list[Diagnostic] = []
        self.stamps: dict[int, Stamp] = {}  # by row
        for row, text in enumerate(texts):
            if not text:
                continue
            stamp = read_stamp(text)
            if stamp is None:
                raise self._error(row, "is not a date or a clock time", "write it as 2026-03-01 23:55:00")
            self.stamps[row] = stamp

    def read(self) -> Times:
        first_row, first = next(iter(self.stamps.items()))
        for row, stamp in self.stamps.items():
            if stamp.has_date != first.has_date:
                remedy = "give a date in every row, or in none"
                raise self._error(row, f"is not written like '{self.texts[first_row]}' above it", remedy)
        clocks = np.array([stamp.clock or 0.0 for stamp in self.stamps.values()])
        days = self._days(clocks) if first.has_date else self._midnights_passed(clocks)
        seconds = np.full(len(self.texts), np.nan)
        seconds[list(self.stamps)] = _elapsed(days, clocks)
        return Times(seconds, float(days[0] * DAY + clocks[0]), tuple(self.doubts))

    def _days(self, clocks: Values) -> Values:
        """The days since 1970, in the order of day and month that fits the whole column."""
        day_first = _day_numbers([stamp.day_first for stamp in self.stamps.values()])
        month_first = _day_numbers([stamp.month_first for stamp in self.stamps.values()])
        possible = [days for days in (day_first, month_first) if not np.isnan(days).any()]
        if not possible:
            later_failure = max(int(np.isnan(days).argmax()) for days in (day_first, month_first))
            row = list(self.stamps)[later_failure]
            raise self._error(row, "is no date in the order of the rows above it", "correct the day and the month")
        differs = (day_first - day_first[0]) != (month_first - month_first[0])
        if len(possible) == 1 or not differs.any():
            return possible[0]

        row = list(self.stamps)[int(differs.argmax())]
        remedy = "write the year first, as in 2026-03-01"
        is_day_first = _is_regular(_elapsed(day_first, clocks))
        if is_day_first == _is_regular(_elapsed(month_first, clocks)):
            raise self._error(row, "is ambiguous: the day or the month could come first", remedy)
        order = "the day before the month" if is_day_first else "the month before the day"
        message = f"'{self.texts[row]}' is ambiguous; it was read with {order}, which leaves no gap in time"
        self.doubts.append(warning(message, self.span_of(row), remedy))
        return day_first if is_day_first else month_first

    def _midnights_passed(self, clocks: Values) -> Values:
        """A clock that goes back has passed midnight if that makes an ordinary step. Otherwise it restarted."""
        if all(stamp.is_short_clock for stamp in self.stamps.values()):
            row = list(self.stamps)[-1]
            message = f"'{self.texts[row]}' was read as hours and minutes, not as minutes and seconds"
            self.doubts.append(warning(message, self.span_of(row), "write all three parts, as in 00:03:20"))
        steps = np.diff(clocks)
        longest_step = DAY / 2
        if (steps > 0).any():
            longest_step = min(longest_step, GAP_FACTOR * steps.max())
        passes_midnight = (steps < 0) & (steps + DAY <= longest_step) & (np.ptp(clocks) < DAY)
        return np.append(0.0, np.cumsum(passes_midnight))

    def _error(self, row: int, fault: str, remedy: str) -> EqdslError:
        return EqdslError(f"'{self.texts[row][:40]}' {fault}", self.span_of(row), remedy)


def _day_numbers(dates: Sequence[date | None]) -> Values:
    return np.array([np.nan if day is None else (day - EPOCH).days for day in dates], float)


def _elapsed(days: Values, clocks: Values) -> Values:
    """Days and clocks are subtracted apart, so that fractions of a second keep their digits."""
    return np.round((days - days[0]) * DAY + (clocks - clocks[0]), 9)


def _is_regular(times: Values) -> bool:
    """Whether the times advance without a gap."""
    steps = np.diff(times)
    if (steps < 0).any():
        return False
    return bool(steps.max() <= GAP_FACTOR * np.median(steps[steps > 0]))
