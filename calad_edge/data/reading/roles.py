"""What each column is: the time, a label, a quality flag, a counter, or a channel."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa

from calad_edge.data.messages import listed
from calad_edge.data.reading.dates import is_dotted_clock, looks_like_time, typical_cell
from calad_edge.data.reading.grid import Block, Column, Grid, is_text, words
from calad_edge.data.reading.numbers import Numbers
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.time_parts import find_parts
from calad_runtime.arrays import Flags, Floats
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import NO_VALUE
from calad_runtime.model.spec import plain, told_apart
from calad_runtime.sources.stamps import TIME_NAME, written_out
from calad_runtime.sources.statuses import MOST_CODES, Statuses

LABEL_NAME = re.compile(
    r"(is[ _]?)?(labels?|anomal(y|ies|ous)|attack|outlier|fault|failure)([ _]?(label|flag))?"
    r"|normal/attack|att_flag|ground[ _]?truth|class|y_true|attack lab(le|el).*"
)
LABEL_WORDS = {
    *("label", "labels", "labelled", "labeled", "truth", "attack", "outlier"),
    *("anomaly", "anomalies", "anomalous", "abnormal"),
}
PLANT_WORDS = {"event", "fault", "faulty", "failure"}  # with a part's name, these are signals
FILLER_WORDS = {"is", "has", "true", "class", "type"}
NOT_LABEL_WORDS = {
    *("no", "not", "ok", "count", "counter", "code", "id", "reset", "ack"),
    *("enable", "enabled", "relay", "current", "score"),
}
CLOCK_NAME = re.compile(r"time|uhrzeit|zeit|hhmm(ss)?")
COMPACT_DAY = r"(19|20)\d\d[01]\d[0-3]\d"
OTHER_LABEL_NAME = re.compile(r"change[ _]?point")
COUNTER_NAME = re.compile(
    r"|#|unnamed: ?\d+|index|idx|id|row([ _]?(id|no|number))?|record|no\.?|nr\.?"
    r"|sample|scan|seq(uence)?"
)
ABOUT_NAME = re.compile(
    r"target|packet|comments?|notes?|remarks?|description|units?|result|table|trend flags"
)
TAG_NAME = re.compile(
    r"_?(var|tag|item|point|channel|sensor|signal|parameter|variable|metric|field"
    r"|name|path|key|fqn)[ _]?(name|path|id)?"
)
VALUE_NAME = re.compile(r"_?(var|tag|item|float|eng)?[ _]?(value|val|reading|wert)")
QUALITY_NAME = re.compile(
    r"(opc[ _]?|data[ _]?)?(quality|validity|valid|status)([ _]?(code|flag))?|q"
)
OWNED_QUALITY = re.compile(r"(.+?)[ _.:]+(quality|validity)")
NORMAL_WORDS = {
    "",
    "normal",
    "nominal",
    "ok",
    "good",
    "benign",
    "healthy",
    "false",
    "no",
    "none",
    "n",
}
GUARD = re.compile(r"^'(?=[-=+@])")  # what keeps a spreadsheet from taking a name for a formula
TIME_WORDS = {"time", "timestamp", "stamp", "date", "clock", "epoch", "unix", "utc", "ts", "at"}
LEAST_COUNTED_ROWS, MOST_EPOCH_COLUMNS = 20, 60


@dataclass(kw_only=True)
class Roles:
    """Column numbers."""

    time_parts: dict[str, int]  # none, a whole "time", or as `find_parts` names them
    label: int | None = None
    channels: dict[int, str] = field(default_factory=dict)
    quality: dict[int, int] = field(default_factory=dict)  # of a channel
    tags: list[int] = field(default_factory=list)  # of a long table: they name its one channel
    warnings: list[str] = field(default_factory=list)

    @property
    def time(self) -> list[int]:
        return list(self.time_parts.values())


def find_roles(grid: Grid, sample: Block, options: ReadOptions) -> Roles:
    names = [plain(name) for name in grid.names]
    kept = set(map(plain, options.keep))
    free = [i for i, name in enumerate(names) if name not in kept]
    dated = [i for i in sample if _holds_times(sample[i])]
    roles = Roles(time_parts=_time_columns(grid, sample, dated, free, options))
    rest = [i for i in sample if i not in roles.time]

    labels = [i for i in rest if i in free and _is_label(grid.names[i], sample[i])]
    if options.label_column:
        labels.insert(0, named_column(grid, options.label_column, "--label-column"))
    roles.label = labels[0] if labels else None
    if _is_long(roles, names, sample, [i for i in rest if i not in dated + labels]):
        roles.quality = {own: flags for own, flags in roles.quality.items() if flags in free}
        return roles

    left_out: dict[str, list[str]] = {}
    of_rows = None
    for i in rest:
        owner = OWNED_QUALITY.fullmatch(names[i])
        if i == roles.label:
            why = "it holds labels"
        elif i in dated:
            why = "it holds times"
        elif i not in free:
            why = ""
        elif i in labels or OTHER_LABEL_NAME.fullmatch(names[i]):
            why = "it holds labels"
        elif roles.time and TIME_NAME.fullmatch(names[i]) and re.search("start|end", names[i]):
            why = "it holds times"
        elif owner and owner[1] in names and _holds_flags(names[i], sample[i], options):
            roles.quality[names.index(owner[1])], why = i, "it holds quality flags"
        elif _flags_its_row(names[i], sample[i], options):
            of_rows, why = i, "it holds quality flags"
        elif _is_counter(sample[i], names[i], has_header=any(names), is_first=i == 0):
            why = "it counts rows"
        else:
            is_about = (
                ABOUT_NAME.fullmatch(names[i]) and not np.isfinite(as_numbers(sample[i])).any()
            )
            why = "it describes rows" if is_about else ""
        if why:
            left_out.setdefault(why, []).append(
                repr(grid.names[i]) if names[i] else f"column {i + 1}"
            )
        elif (
            names[i]
            or sample[i].null_count < len(sample[i])
            or (not any(names) and (i < len(names) - 1 or not is_text(sample[i])))
        ):
            roles.channels[i] = (
                GUARD.sub("", " ".join(grid.names[i].split()))
                or f"channel_{len(roles.channels) + 1}"
            )
    if of_rows is not None:
        roles.quality = dict.fromkeys(roles.channels, of_rows) | roles.quality
    roles.warnings = [
        f"Not a channel, as {why} (see --keep): {', '.join(found)}."
        for why, found in left_out.items()
    ]
    names_apart = told_apart(list(roles.channels.values()))
    if renamed := [own for own in names_apart if own not in roles.channels.values()]:
        roles.warnings.append(f"Columns share a name, so a suffix is added: {listed(renamed, 4)}.")
    roles.channels = dict(zip(roles.channels, names_apart, strict=True))
    for i in roles.channels.keys() & set(free):
        if _may_be_label(grid.names[i], sample[i], PLANT_WORDS):
            roles.warnings.append(
                f"{grid.names[i]!r} is a channel. If it holds labels, give --label-column."
            )
        elif OWNED_QUALITY.fullmatch(names[i]) and 1 < len(sample[i].unique()) <= MOST_CODES:
            roles.warnings.append(
                f"{grid.names[i]!r} is a channel. If it flags bad values, give --bad-status CODE."
            )
    return roles


def named_column(grid: Grid, name: str, option: str) -> int:
    for i, found in enumerate(grid.names):
        if plain(found) == plain(name):
            return i
    raise InputError(
        f"{option} {name!r} is no column. The columns are: {', '.join(grid.names[:12])}."
    )


def _holds_times(column: Column) -> bool:
    if not is_text(column):
        return bool(pa.types.is_timestamp(column.type))
    cells = [cell.strip() for cell in column.drop_null()[:20].to_pylist()]
    return sum(map(looks_like_time, cells)) > len(cells) / 2


def as_numbers(column: Column) -> Floats:
    """For a look at a column. Words give NaN."""
    numbers = Numbers(None, ",")
    values = numbers.read({"": column})[""]
    return values * np.nan if numbers.states else values


def _time_columns(
    grid: Grid, sample: Block, dated: list[int], free: list[int], options: ReadOptions
) -> dict[str, int]:
    if options.time_column:
        is_none = plain(options.time_column) == "none"
        return {} if is_none else {"time": named_column(grid, options.time_column, "--time-column")}
    named = [i for i in free if TIME_NAME.fullmatch(plain(grid.names[i]))]
    if options.time_format:
        return {"time": [*named, *dated, 0][0]}
    cells = {i: typical_cell(sample[i]) for i in sorted({*dated, *named})}
    clocks = [
        i
        for i, cell in cells.items()
        if re.match(r"\d\d?:", written_out(cell))
        or is_dotted_clock(sample[i])
        or (
            CLOCK_NAME.fullmatch(plain(grid.names[i]))
            and re.fullmatch(r"\d{1,6}", cell)
            and _repeats_a_day(sample, cells, i)
        )
    ]
    days = [
        i
        for i, cell in cells.items()
        if i not in clocks
        and (
            re.fullmatch(COMPACT_DAY, cell)
            or (i in dated and (":" not in cell or re.search("[ T]00:00:00[.0]*$", cell)))
        )
    ]
    if (clocks and days) or not set(dated) - {*clocks, *days}:
        first_day, first_clock = (next(iter(own), None) for own in (days, clocks))
        if parts := find_parts(grid.names, sample, free, first_day, first_clock):
            return parts
    if dated:
        return {"time": min(dated, key=lambda i: (i not in named, -len(sample[i].unique())))}
    for i in named or ([0] if grid.names[0] == "" and is_text(sample[0]) else []):
        values = as_numbers(sample[i])
        steps = np.diff(values[np.isfinite(values)])
        runs_one_way = steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9
        is_epoch = runs_one_way and _is_epoch(values)
        says_so = re.search("time|date|stamp", plain(grid.names[i])) and sample[i].null_count < len(
            sample[i]
        )
        if is_epoch or says_so or (runs_one_way and i in named and (i == 0 or steps.all())):
            return {"time": i}
    for i in free[:MOST_EPOCH_COLUMNS]:  # under any name, unless it could be a meter's total
        values = as_numbers(sample[i][:2000])
        steps = np.diff(np.unique(values)) if _is_epoch(values) else np.zeros(0)
        is_even = len(steps) > 2 and np.isclose(steps, np.median(steps), rtol=0.01).mean() > 0.8
        is_sorted = (
            max((np.diff(values) >= 0).mean(), (np.diff(values) <= 0).mean()) > 0.9
            if len(steps)
            else False
        )
        if is_sorted and (is_even or _words_of(grid.names[i]) & TIME_WORDS):
            return {"time": i}
    return {}


def _is_epoch(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return len(known) > 0 and any(
        9e8 < np.median(known) / unit < 4e9 for unit in (1, 1e3, 1e6, 1e9)
    )


def _repeats_a_day(sample: Block, cells: dict[int, str], clock: int) -> bool:
    """Bare digits are a clock time only beside a date that several rows share."""
    return any(len(sample[i].unique()) <= len(sample[i]) / 2 for i in cells if i != clock)


def own_clocks(grid: Grid, sample: Block, options: ReadOptions) -> list[list[int]]:
    """Some exports give each tag a time column. Then: the columns of each, its time first."""
    if options.time_column:
        return []
    stems = [re.sub(r"[ ._]*\d+$", "", plain(name)) for name in grid.names]
    starts = [
        i
        for i in sample
        if (_holds_times(sample[i]) and not is_dotted_clock(sample[i]))
        or (TIME_NAME.fullmatch(stems[i]) and stems.count(stems[i]) > 1 and stems[i] != "t")
    ]
    clock_like = [i for i in starts if re.match(r"\d\d?:", written_out(typical_cell(sample[i])))]
    if 0 < len(clock_like) < len(starts):
        starts = [i for i in starts if i not in clock_like]  # each belongs to the date before it
    filled = [i for i in sample if grid.names[i] or sample[i].null_count < len(sample[i])]
    groups = [[i for i in filled if a <= i < b] for a, b in pairwise([*starts, len(stems)])]
    if len(groups) < 2 or min(map(len, groups)) < 2:
        return []
    bare = {stems[g[0]].replace(plain(grid.names[g[1]]), "").strip(" _.:") for g in groups}
    is_alike = len(bare) == 1 or all(
        plain(grid.names[g[1]]) in plain(grid.names[g[0]]) for g in groups
    )
    is_alike = is_alike or (starts[0] == 0 and all(len(group) == 2 for group in groups))
    groups[0] = [i for i in filled if i < starts[0]] + groups[0]
    return groups if is_alike else []


def _is_label(name: str, column: Column) -> bool:
    """A label's own name on whole numbers or words; or a longer name on a flag."""
    if LABEL_NAME.fullmatch(plain(name)):
        return _is_discrete(column)
    is_plain = _words_of(name) <= PLANT_WORDS | FILLER_WORDS or "flag" in _words_of(name)
    return _may_be_label(name, column, LABEL_WORDS | PLANT_WORDS if is_plain else LABEL_WORDS)


def _words_of(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _may_be_label(name: str, column: Column, telling: set[str]) -> bool:
    if not _words_of(name) & telling or _words_of(name) & NOT_LABEL_WORDS:
        return False
    found = set(map(plain, words(column)[0])) - {""}
    is_flag = found <= {"0", "1", "0.0", "1.0", "true", "false", "yes", "no"}
    return (is_flag or bool(found & {"normal", "nominal"})) and anomalous(column).mean() < 0.9


def _is_discrete(column: Column) -> bool:
    return not (as_numbers(column) % 1 > 0).any()


def _is_counter(column: Column, name: str, *, has_header: bool, is_first: bool) -> bool:
    """Whole numbers that run one way under a counter's name; under any other, steps of 1."""
    steps = np.diff(as_numbers(column[:2000]))
    steps = steps[np.isfinite(steps)]
    if has_header and COUNTER_NAME.fullmatch(name) and len(steps):
        runs_one_way = (steps > 0).mean() > 0.9 or (steps < 0).all()
        return bool(not (steps % 1).any() and (runs_one_way or (is_first and not name)))
    counts = (
        _is_discrete(column[:10]) and len(steps) >= LEAST_COUNTED_ROWS and set(steps) in ({1}, {-1})
    )
    return counts and (has_header or (is_first and is_text(column)))


def _is_long(roles: Roles, names: list[str], sample: Block, rest: list[int]) -> bool:
    """Whether rows are (time, tag, value). If so, fills in `roles`."""
    tags, values, flags = (
        [i for i in rest if kind.fullmatch(names[i])]
        for kind in (TAG_NAME, VALUE_NAME, QUALITY_NAME)
    )
    if not roles.time or not ((values and tags) or len(rest) - len(flags) == 2):
        return False
    worded = [
        i for i in rest if i not in values + flags and not np.isfinite(as_numbers(sample[i])).any()
    ]
    if not (tags and values):
        tags, values = worded, [i for i in rest if i not in worded + flags]
        times = list(zip(*(sample[i].to_pylist() for i in roles.time), strict=True))
        if (
            len(tags) != 1
            or not values
            or (len(set(times)) > 0.75 * len(times) and not TAG_NAME.fullmatch(names[tags[0]]))
        ):
            return False
    roles.tags = [
        tags[0],
        *(i for i in worded if i != tags[0] and not ABOUT_NAME.fullmatch(names[i])),
    ]
    roles.channels = {values[0]: "value"}
    roles.quality = {values[0]: flags[0]} if flags else {}
    return True


def anomalous(column: Column) -> Flags:
    """Labels: a number above 0, or any word but those for normal. Beside 1, -1 is the anomaly."""
    found, which = words(column)
    numbers = [
        float(word.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]\d*)?", word) else None
        for word in found
    ]
    if {-1, 1} == set(numbers) - {None}:
        return np.array([number == -1 for number in numbers], bool)[which]
    return np.array(
        [
            number > 0
            if number is not None
            else plain(word) not in NORMAL_WORDS and not NO_VALUE.fullmatch(plain(word))
            for word, number in zip(found, numbers, strict=True)
        ],
        bool,
    )[which]


def _holds_flags(name: str, column: Column, options: ReadOptions) -> bool:
    """Words, or codes whose meaning is known. Other numbers may be a measured quality."""
    found, statuses = words(column)[0], Statuses(name, options.bad_status)
    statuses.see(found)
    if not np.isfinite(as_numbers(column)).any() or statuses.is_opc:
        return True
    is_known = "valid" in name or any(map(statuses.is_bad, found))
    return len(found) <= MOST_CODES and is_known and _is_discrete(column)


def _flags_its_row(name: str, column: Column, options: ReadOptions) -> bool:
    """One column for all values. A machine's own status, such as RUN or OK, stays a channel."""
    if not QUALITY_NAME.fullmatch(name):
        return False
    found = {plain(word) for word in words(column)[0]}
    is_named = bool(found & {plain(own) for own in options.bad_status})
    return is_named or bool(found & {"{ok}", "good"})


def good_quality(column: Column, name: str, statuses: Statuses | None = None) -> Flags:
    """`statuses` remembers the codes of earlier blocks."""
    (found, which), statuses = words(column), statuses or Statuses(name)
    statuses.see(found)
    return np.array([not statuses.is_bad(status) for status in found], bool)[which]
