"""Clock times and dates in a log, as seconds since its first row."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from psp_control.psp.errors import InputError

_MONTH = r"[A-Za-z]{3,9}\.?"
_DATE = (
    r"(?:[A-Za-z]{3,9},? )?(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}"
    rf"|\d\d?\.?[- /]{_MONTH}[- /](?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"
)
_CLOCK = r"\d{1,4}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?(?: ?(?:[A-Z]{1,4}|[+-]\d\d:?\d\d))?"
_STAMP = re.compile(rf"\[?(?:{_DATE}(?:,?[ T]+{_CLOCK})?|{_CLOCK})\]?")
_WITHIN_HOUR = re.compile(r"(?<=\d):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_HOUR, _DAY = 3600.0, 86400.0
_EVEN = 100.0  # times the usual step; a longer pause where the date changes is a misreading


def is_stamp(cell: str) -> bool:
    return _STAMP.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return is_stamp(cell) and ":" not in cell


def is_time_of_day(cell: str) -> bool:
    return re.fullmatch(_CLOCK, cell) is not None


def seconds_of(lines: Sequence[int], stamps: Sequence[str]) -> np.ndarray:
    if re.fullmatch(r"\d+:\d\d", stamps[0]):
        raise InputError(
            f"line {lines[0]}: {stamps[0]!r} may be hours and minutes, or minutes and seconds. "
            "Save the times with all three."
        )
    if re.fullmatch(r"\d+:\d\d[.,]\d+", stamps[0]):  # a spreadsheet's minutes and seconds
        return _unwrapped(_elapsed(lines, [f"0:{stamp}" for stamp in stamps], False), _HOUR)
    if is_time_of_day(stamps[0].strip("[]")):
        return _unwrapped(_elapsed(lines, stamps, False), _DAY)
    year_first = re.match(r"\D*\d{4}", stamps[0]) is not None
    readings = [_elapsed(lines, stamps, day_first) for day_first in [False, True][: 2 - year_first]]
    if (readings[0] == readings[-1]).all():
        return readings[0]
    ordered = [times for times in readings if _is_ordered(times)]
    likely = ordered if len(ordered) < 2 else [times for times in ordered if _is_even(times)]
    if len(likely) != 1:
        row = int((readings[0] != readings[1]).argmax())
        raise InputError(
            f"line {lines[row]}: in {stamps[row]!r} the day or the month may come first. "
            "Save the dates as YYYY-MM-DD."
        )
    return likely[0]


def _elapsed(lines: Sequence[int], stamps: Sequence[str], day_first: bool) -> np.ndarray:
    """The library is slow, so it reads each hour once."""
    hours: dict[str, float] = {}
    whole, within = np.empty(len(stamps)), np.zeros(len(stamps))
    for row, stamp in enumerate(stamps):
        if found := _WITHIN_HOUR.search(stamp):
            within[row] = 60 * int(found[1]) + float((found[2] or "0").replace(",", "."))
            stamp = f"{stamp[: found.start()]}:00{stamp[found.end() :]}"
        if stamp not in hours:
            try:
                hours[stamp] = _hour(stamp.strip("[]"), day_first)
            except (ValueError, OverflowError):
                raise InputError(
                    f"line {lines[row]}: {stamps[row][:40]!r} is no date or time. Correct it."
                ) from None
        whole[row] = hours[stamp]
    return (whole - whole[0]) + (within - within[0])


def _hour(stamp: str, day_first: bool) -> float:
    from dateutil import parser

    if duration := re.fullmatch(r"(\d+):00", stamp):  # which may pass a day
        return _HOUR * int(duration[1])
    with warnings.catch_warnings(action="ignore"):  # a zone's name alone gives no offset
        moment = parser.parse(stamp, default=datetime(2000, 1, 1), dayfirst=day_first, tzinfos={})
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _unwrapped(times: np.ndarray, cycle: float) -> np.ndarray:
    """A clock without a date starts again at midnight."""
    return times + cycle * np.append(0, np.cumsum(np.diff(times) < -0.75 * cycle))


def _is_ordered(times: np.ndarray) -> bool:
    steps = np.diff(times)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_even(times: np.ndarray) -> bool:
    steps = abs(np.diff(times))
    return bool(steps.max() <= _EVEN * np.median(steps[steps > 0]))
