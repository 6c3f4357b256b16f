"""JSON Lines; and whole JSON documents, as arrays or as pandas writes them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from calad_edge.data.reading.dates import looks_like_time
from calad_edge.data.reading.decoding import TextFile
from calad_edge.data.reading.grid import Block, Grid, cell_text, from_rows, in_memory
from calad_edge.data.reading.header import find_header
from calad_runtime.errors import InputError

MOST_DOCUMENT_CHARACTERS = 2**28
STARTS_AS_JSON = r'\s*(\{\s*"|\[\s*(\{|\[\s*["\dn-]|[-\d.]+\s*,))'


def json_grid(text: TextFile) -> Grid:
    first, _, more = text.start.lstrip().partition("\n")
    if re.match(r"\s*\{", more) and first.rstrip().endswith("}") and first.startswith("{"):
        return _lines_grid(text)
    try:
        document = json.loads(text.whole(MOST_DOCUMENT_CHARACTERS))
        names, rows = _table_of(document)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"It is no valid JSON ({error}). Export it again.") from None
    return Grid(names=names, blocks=in_memory(from_rows(rows, len(names))), notes=["Format: JSON."])


def _table_of(document: Any) -> tuple[list[str], list[list[str]]]:
    if isinstance(document, list):
        return _from_list(document)
    lists = {name: own for name, own in document.items() if isinstance(own, list) and own}
    if {"columns", "data"} <= set(lists):  # pandas' "split"
        rows = [list(map(cell_text, row)) for row in lists["data"] if isinstance(row, list)]
        names = ["" if isinstance(name, int) else str(name) for name in lists["columns"]]
        return _with_index(lists.get("index"), names, rows)
    tables = [own for own in lists.values() if isinstance(own[0], dict | list)]
    if len(tables) == 1:  # one table, with some facts about it
        return _from_list(tables[0])
    if lists and not tables and len({len(own) for own in lists.values()}) == 1:
        return list(lists), [list(map(cell_text, row)) for row in zip(*lists.values(), strict=True)]
    if not tables and all(isinstance(own, dict) for own in document.values()):
        if _is_index(list(document)) and not (
            _is_index(list(next(iter(document.values()))))
            and len(document) < len(next(iter(document.values())))
        ):
            return _with_index(list(document), *_from_list(list(document.values())))
        index = list({key: None for own in document.values() for key in own})
        if _is_index(index):
            rows = [[cell_text(own.get(key)) for own in document.values()] for key in index]
            return _with_index(index, list(document), rows)
    if lists:
        raise InputError(
            f"It holds several lists ({', '.join(lists)[:80]}), and no one table. Export one."
        )
    return _from_list([document])


def _is_index(keys: list[str]) -> bool:
    return all(re.fullmatch(r"-?[\d.]+", key) or looks_like_time(key) for key in keys[:50])


def _with_index(
    index: list[Any] | None, names: list[str], rows: list[list[str]]
) -> tuple[list[str], list[list[str]]]:
    """An index of times becomes a column. One of row numbers says nothing."""
    cells = list(map(cell_text, index or []))
    if not cells or not (looks_like_time(cells[0]) or re.fullmatch(r"\d{9,}", cells[0])):
        return names, rows
    return ["time", *names], [[cell, *row] for cell, row in zip(cells, rows, strict=True)]


def _from_list(items: list[Any]) -> tuple[list[str], list[list[str]]]:
    if items and all(isinstance(item, dict) for item in items):
        records = [dict(_flat(item)) for item in items]
        names = list({name: None for record in records for name in record})
        return names, [[record.get(name, "") for name in names] for record in records]
    rows = [list(map(cell_text, item if isinstance(item, list) else [item])) for item in items]
    header = find_header(rows[:300])
    return header.names, rows[header.first_row :]


def _lines_grid(text: TextFile) -> Grid:
    def records(block: str) -> Iterator[dict[str, str]]:
        for line in filter(str.strip, block.split("\n")):
            try:
                yield dict(_flat(json.loads(line)))
            except (ValueError, AttributeError, RecursionError):
                raise InputError(
                    f"The line {line[:60]!r} is no JSON object. Write one object per line."
                ) from None

    names = list(
        {name: None for block in text.blocks() for record in records(block) for name in record}
    )

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        for block in text.blocks():
            rows = [[record.get(names[i], "") for i in wanted] for record in records(block)]
            yield dict(zip(wanted, from_rows(rows, len(wanted)), strict=True))

    return Grid(names=names, blocks=blocks, notes=["Format: JSON Lines."])


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, cell_text(value)
