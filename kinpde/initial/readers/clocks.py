"""Dates and times of day, as seconds."""

import math
import re
from collections.abc import Iterable
from datetime import date

from kinpde.errors import InputError

_DAY = 86_400
_STAMP = re.compile(
    r"(?:(?P<first>\d{1,4})(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<third>\d{1,4}))?[T ]?"
    r"(?:(?P<hour>\d{1,3}):(?P<minute>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)


def is_stamp(text: str) -> bool:
    """Whether a cell is a date, a time of day, or both. Alone, 12:30 may be minutes or hours."""
    found = _STAMP.fullmatch(text)
    return bool(found and (found["first"] or found["seconds"]))


class Clock:
    """Counts from the midnight before its first stamp. Some `samples` tell days from months."""

    def __init__(self, samples: Iterable[str]) -> None:
        self._first_day: int | None = None
        self._first_seconds: float | None = None
        self._only_date = ""
        self._is_day_first: bool | None = None
        for found in filter(None, map(_STAMP.fullmatch, samples)):
            if found["first"] and len(found["first"]) < 4:
                if found["mark"] == "." or int(found["first"]) > 12:
                    self._is_day_first = True
                elif int(found["second"]) > 12:
                    self._is_day_first = False

    def seconds(self, text: str, line: int) -> float:
        """NaN for what is no stamp."""
        if not (is_stamp(text) and (found := _STAMP.fullmatch(text))):
            return math.nan
        hour = int(found["hour"] or 0)
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"].lower() == "pm")
        seconds = float((found["seconds"] or "0").replace(",", "."))
        seconds += 3600 * hour + 60 * int(found["minute"] or 0)
        if found["sign"]:
            ahead = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
            seconds -= ahead if found["sign"] == "+" else -ahead
        if found["first"]:
            return seconds + _DAY * self._day(found, line)
        if self._first_seconds is None:
            self._first_seconds = seconds
        # Without dates, a time that lies far before the first one is on the next day.
        return seconds + _DAY * (seconds < self._first_seconds - _DAY / 2)

    def _day(self, found: re.Match[str], line: int) -> float:
        year, month, day = (int(found[name]) for name in ("first", "second", "third"))
        if len(found["first"]) < 4:
            year, day = day + 2000 * (day < 100), year
            if self._is_day_first is None:
                written = found.string[: found.end("third")]
                self._only_date = self._only_date or written
                if written != self._only_date:
                    raise InputError(
                        f"line {line}: {written!r} could have the day or the month first; write "
                        "dates as 2020-05-31, or skip them with initial.columns"
                    )
                return 0.0
            if not self._is_day_first:
                month, day = day, month
        try:
            ordinal = date(year, month, day).toordinal()
        except ValueError:
            return math.nan
        self._first_day = self._first_day or ordinal
        return ordinal - self._first_day
