"""A whole time column -> nanoseconds since 1970. What is in doubt is decided from all of it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.reading.dates import (
    DAY_NS,
    NO_TIME,
    Stamps,
    has_intervals,
    is_dotted_clock,
    looks_like_time,
    parse_stamps,
    typical_cell,
    with_colons,
)
from calad_edge.data.reading.evenness import flaws_of, is_clearly_better
from calad_edge.data.reading.grid import Column, LayoutError, is_text
from calad_edge.data.reading.numbers import Numbers
from calad_edge.data.reading.options import UNIT_NS, ReadOptions
from calad_edge.data.table import NANOSECONDS
from calad_runtime.arrays import Ints
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain
from calad_runtime.sources.stamps import ORDERS, STAMP_PATTERN, offset_s_of

EXCEL_DAY_OF_1970 = 25_569
DIGIT_FORMS = {
    6: ("%Y%m", "%y%m%d", "%H%M%S"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H", "%y%m%d%H%M"),
    12: ("%Y%m%d%H%M", "%y%m%d%H%M%S"),
    14: ("%Y%m%d%H%M%S",),
    17: ("%Y%m%d%H%M%S%f",),
}
HOUR_NS = UNIT_NS["h"]
UNIT_WORDS = {"minutes": "min", "hours": "h", "µs": "us", "μs": "us"}
UNIT_WORDS |= dict.fromkeys(("sec", "secs", "seconds"), "s")


class Times(NamedTuple):
    values_ns: Ints  # NO_TIME where the cell is empty
    zoned: bool
    form: str
    settings: dict[str, Any] | None = None  # the options that would have said so


def read_times(blocks: Iterable[Column], name: str, options: ReadOptions) -> Times:
    blocks = iter(blocks)
    first = next(blocks)
    blocks = chain([first], blocks)
    usual = (options.usual or {}).get("time_format")
    if usual and np.sum(_by_format(first, usual).isna()) > first.null_count:
        usual = None  # it has been saved in another way
    if layout := options.time_format or usual:
        return _from_format(blocks, layout, name)
    times = _from_cells(blocks, name, options)
    is_interval = is_text(first) and has_intervals(first)
    return times._replace(settings={**(times.settings or {}), "intervals": is_interval})


def _by_format(column: Column, layout: str) -> pd.DatetimeIndex:
    cells = pc.utf8_trim_whitespace(column.cast(pa.string())).to_numpy(zero_copy_only=False)
    try:
        return pd.DatetimeIndex(pd.to_datetime(cells, format=layout, errors="coerce", utc=True))
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format {layout!r} is no pattern of times: {error}.") from None


def _from_format(blocks: Iterable[Column], layout: str, name: str) -> Times:
    parts = []
    for column in blocks:
        times = _by_format(column, layout)
        for row in np.flatnonzero(times.isna() & np.asarray(column.is_valid()))[:1]:
            cell = str(column[int(row)])
            raise LayoutError(f"{cell[:60]!r} in {name!r} does not fit {layout!r}.", cell=cell)
        parts.append(times.tz_convert(None).as_unit("ns").to_numpy().astype(np.int64))
    return Times(np.concatenate(parts), "%z" in layout, layout, {"time_format": layout})


def _from_cells(blocks: Iterable[Column], name: str, options: ReadOptions) -> Times:
    stamps: list[Stamps] = []
    numbers, counted = Numbers(options.decimal, ","), []
    complaints: dict[str, str] = {}  # by the date order that the cell rules out
    example = ""
    is_dotted: bool | None = None
    for column in blocks:
        example = example or typical_cell(column)
        if is_dotted is None and example:
            is_dotted = example.count(".") > 1 and is_dotted_clock(column)
        if is_dotted:
            column = with_colons(column)
            example = example.replace(".", ":", 2)
        if pa.types.is_timestamp(column.type):
            times = np.asarray(
                column.cast(pa.timestamp("ns", column.type.tz)).cast(pa.int64()).fill_null(NO_TIME)
            )
            stamps.append(Stamps.plain(times, zoned=column.type.tz is not None))
        elif looks_like_time(example):
            stamps.append(
                found := parse_stamps(column := column.cast(pa.string()), options.timezone)
            )
            filled = np.asarray(pc.utf8_length(pc.utf8_trim_whitespace(column)).fill_null(0)) > 0
            for order, times in _readings(found).items():
                for row in np.flatnonzero(filled & (times == NO_TIME))[:1]:
                    complaints.setdefault(order, column[int(row)].as_py())
        else:
            counted.append(_whole_and_part(column, name, numbers))
    if stamps:
        skipped = np.full(sum(len(whole) for whole, _ in counted), NO_TIME)
        return _from_stamps(stamps, skipped, complaints, example, name, options)
    if numbers.unreadable or numbers.states:
        raise _unreadable(next(iter((numbers.unreadable or numbers.states)[name])), name)
    whole, part = map(np.concatenate, zip(*counted, strict=True))
    compact = None if options.time_unit or part.any() else _from_digits(whole, name)
    return compact or _from_numbers(whole, part, name, options.time_unit)


def _unreadable(cell: str, name: str) -> InputError:
    found = STAMP_PATTERN.match(cell.strip())
    if found and found["zone"] and np.isnan(offset_s_of(found["zone"])):
        return InputError(
            f"The zone in {cell[:60]!r} has several meanings, or is unknown. Say which is meant, "
            "as in --timezone America/Chicago."
        )
    return LayoutError(
        f"{cell[:60]!r} in column {name!r} is no time that we can read. Mend it, give "
        "--time-format, or choose another column with --time-column.",
        cell=cell,
    )


def _from_stamps(
    stamps: list[Stamps],
    skipped: Ints,
    complaints: dict[str, str],
    example: str,
    name: str,
    options: ReadOptions,
) -> Times:
    found = Stamps._make(map(np.concatenate, zip(*stamps, strict=True)))
    readings, zoned = _readings(found), found.zoned
    if found.dated.mean() > 0.5:  # among dates, a clock time alone is a stray row
        readings = {order: np.where(found.dated, own, NO_TIME) for order, own in readings.items()}
    differ = any(not np.array_equal(own, readings["dmy"]) for own in readings.values())
    order = (
        _date_order(readings, complaints, example, name, options) if differ or complaints else "dmy"
    )
    times = readings[order]
    known = times != NO_TIME
    if zoned[known].any() and not zoned[known].all():
        raise InputError(
            f"Some times in {name!r} name a zone and some do not. Write them all one way."
        )
    if not found.dated[known].any():  # clock times alone: a step back by half a day is midnight
        times[known] += DAY_NS * np.cumsum(np.diff(times[known], prepend=0) < -DAY_NS // 2)
    form, settings = (ORDERS[order], {"date_order": order}) if differ else ("dates", None)
    return Times(np.r_[skipped, times], bool(zoned[known].any()), form, settings)


def _readings(found: Stamps) -> dict[str, Ints]:
    return {"dmy": found.day_first, "mdy": found.month_first, "ymd": found.year_first}


def _date_order(
    readings: dict[str, Ints],
    complaints: dict[str, str],
    example: str,
    name: str,
    options: ReadOptions,
) -> str:
    if options.date_order in complaints:
        raise _unreadable(complaints[str(options.date_order)], name)
    if options.date_order:
        return options.date_order
    orders: list[str] = []
    for order, own in readings.items():
        if order not in complaints and not any(np.array_equal(own, readings[o]) for o in orders):
            orders.append(order)
    if not orders:
        likeliest = min(readings, key=lambda order: (readings[order] == NO_TIME).sum())
        raise _unreadable(complaints[likeliest], name)
    if "ymd" in orders[1:]:  # the rare form: only the clock's evenness, or the model, speaks for it
        if all(is_clearly_better(readings["ymd"], readings[other]) for other in orders[:-1]):
            return "ymd"
        is_worse = any(is_clearly_better(readings[other], readings["ymd"]) for other in orders[:-1])
        is_one_day = np.ptp(readings["ymd"][readings["ymd"] != NO_TIME]) < DAY_NS
        if is_worse or (is_one_day and options.usual_date_order != "ymd"):
            orders.remove("ymd")
    in_order = [order for order in orders if not flaws_of(readings[order]).reordered]
    orders = in_order or orders
    if options.usual_date_order in orders:
        return str(options.usual_date_order)
    if len(orders) > 1:
        raise InputError(
            f"Dates like {example!r} may have the "
            f"{' or the '.join(ORDERS[o][:-6] for o in orders)} first. "
            f"Say which: {' or '.join(f'--date-order {order}' for order in orders)}."
        )
    return orders[0]


def _from_digits(whole: Ints, name: str) -> Times | None:
    """Dates without separators, if every number is one and the clock is no worse for it."""
    known = whole != NO_TIME
    if not known.any() or whole[known].min() < 0 or _named_unit(name):
        return None
    digits = len(str(whole[known].max()))
    digits += digits == 5
    for layout in DIGIT_FORMS.get(digits, ()):
        has_century = layout.startswith("%Y")
        if has_century and not 19 <= whole[known][0] // 10 ** (digits - 2) <= 20:
            continue
        for sample in (whole[known][:200], whole[known]):  # a short try first, as most fail
            text = np.char.zfill(sample.astype(str), digits)
            found = pd.to_datetime(text, format=layout, errors="coerce")
            if (
                found.isna().any()
                or not np.char.startswith(
                    found[:200].strftime(layout).to_numpy(str), text[:200]
                ).all()
            ):
                break
        else:
            times = whole.copy()
            times[known] = found.as_unit("ns").to_numpy().astype(np.int64)
            if layout == "%H%M%S":
                clock_ns = times[known] % DAY_NS
                times[known] = clock_ns + DAY_NS * np.cumsum(
                    np.diff(clock_ns, prepend=0) < -DAY_NS // 2
                )
            is_long = has_century and digits >= 8
            if is_clearly_better(times, whole) or (is_long and not is_clearly_better(whole, times)):
                return Times(times, False, f"digits, {layout}", {"digits": layout})
    return None


def _named_unit(name: str) -> str | None:
    last_word = re.findall(r"[^\W_]+", f"? x {plain(name)}")[-1]
    return named if (named := UNIT_WORDS.get(last_word, last_word)) in UNIT_NS else None


def _whole_and_part(column: Column, name: str, numbers: Numbers) -> tuple[Ints, np.ndarray]:
    """Whole numbers stay exact: a float cannot hold epoch nanoseconds."""
    if is_text(column) or pa.types.is_integer(column.type):
        try:
            return np.asarray(column.cast(pa.int64()).fill_null(NO_TIME)), np.zeros(len(column))
        except pa.ArrowInvalid:
            pass
    values = numbers.read({name: column})[name]
    known = np.abs(values) < 9e18
    whole = np.floor(np.where(known, values, 0))
    return np.where(known, whole.astype(np.int64), NO_TIME), np.where(known, values - whole, 0)


def _from_numbers(whole: Ints, part: np.ndarray, name: str, unit: str | None) -> Times:
    known, times = whole != NO_TIME, whole.copy()
    if not known.any():
        return Times(times, False, "empty")
    whole, part = whole[known], part[known]
    size, steps = float(np.median(whole)), np.abs(np.diff(whole + part))
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    unit = unit or _unit_of(name, size, step)
    if unit == "excel":
        seconds = (whole - EXCEL_DAY_OF_1970) * 86_400 + part * 86_400
        # A serial's last digits are noise.
        per_second = (
            1 if step * 86_400 > 10 or np.abs(seconds - seconds.round()).max() < 0.005 else 1000
        )
        times[known] = (seconds * per_second).round().astype(np.int64) * (NANOSECONDS // per_second)
        return Times(times, False, "spreadsheet serial days", {"time_unit": unit})
    if np.abs(whole).max() > 9e18 / UNIT_NS[unit]:
        raise InputError(
            f"The times in {name!r} are out of range as {unit}. Mend them, or give --time-unit."
        )
    is_epoch = size * UNIT_NS[unit] > 1e17
    grain_ns = 1000 if is_epoch else 1
    times[known] = (
        whole * UNIT_NS[unit]
        + (part * UNIT_NS[unit] / grain_ns).round().astype(np.int64) * grain_ns
    )
    return Times(
        times,
        is_epoch,
        f"{unit} since 1970" if is_epoch else f"elapsed {unit}",
        {"time_unit": unit},
    )


def _unit_of(name: str, size: float, step: float) -> str:
    if named := _named_unit(name):
        return named
    if 20_000 < size < 80_000:
        if "date" in plain(name) or abs(step * 1000 - round(step * 1000)) > 1e-4:
            return "excel"
        raise InputError(
            f"Times near {size:.0f} in {name!r} may be spreadsheet days or seconds. Say which: "
            "--time-unit excel or --time-unit s."
        )
    return "ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > 1e11 else "s"


def settle_zone(times_ns: Ints, zone: str | None) -> Ints:
    """Wall-clock times, oldest first -> UTC. Their order tells autumn's two same hours apart."""
    if zone is None:
        steps = np.diff(times_ns)
        is_hourly = len(steps) and (steps == HOUR_NS).mean() > 0.8  # then the hour comes twice
        goes_back = (steps <= 0 if is_hourly else steps < 0) & (steps >= -HOUR_NS)
        for row in np.flatnonzero(goes_back)[:1000]:
            after = pd.Timestamp(times_ns[row + 1])
            is_changeover = (
                after.weekday() == 6 and after.month in (3, 4, 10, 11) and after.hour <= 3
            )
            if is_changeover and -steps[row] >= HOUR_NS - 2 * np.median(np.abs(steps)):
                raise InputError(
                    f"The clock goes back to {after}, as it does when summer time ends. Name the "
                    "zone, as in --timezone Europe/Berlin."
                )
        return times_ns
    wall = pd.DatetimeIndex(times_ns.astype("M8[ns]"))
    summer, winter = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), first), nonexistent="NaT")
        .as_unit("ns")
        .tz_convert(None)
        .to_numpy()
        .astype(np.int64)
        for first in (True, False)
    )
    if (summer == NO_TIME).any():
        raise InputError(
            f"{wall[int(np.argmax(summer == NO_TIME))]} does not exist in {zone}: "
            "clocks skip that hour. Check --timezone."
        )
    twice = np.flatnonzero(summer != winter)
    for rows in np.split(twice, np.flatnonzero(np.abs(np.diff(times_ns[twice])) > DAY_NS) + 1):
        steps = np.diff(times_ns[rows], prepend=times_ns[rows[:1]] - 1)
        second = np.cumsum(steps < 0) > 0 if (steps < 0).any() else steps == 0
        summer[rows[second]] = winter[rows[second]]
    return np.asarray(summer, np.int64)
