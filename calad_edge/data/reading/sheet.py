"""A grid whose columns have their roles, read without its totals and comments."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from calad_edge.data.reading.grid import (
    Block,
    Column,
    Grid,
    LayoutError,
    is_text,
    matches,
)
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.roles import (
    Roles,
)

SUMMARY = r"\s*((grand )?totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|count|gesamt):?\s*"
REMARK = r"```.*|#(group|datatype|default| .*)|\$RT_\w+\$|\*\*\*End_of.*"


class Sheet:
    """It also gathers what there is to say about the source."""

    roles: Roles

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self.grid, self.options = grid, options
        first = next(grid.blocks(range(len(grid.names))), None)
        if first is None or not len(first[0]):
            raise LayoutError("It has no rows of data. Export it again.")
        self.sample = self._without_remarks(first, SUMMARY)
        self.notes, self.warnings = list(grid.notes), list(grid.warnings)
        self.settings, self.zoned = dict(grid.settings), False

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        roles = self.roles
        times = roles.time[:1]
        for block in self.grid.blocks(sorted({0, *times, *wanted})):
            block = self._without_remarks(block, None if 0 in roles.tags else SUMMARY)
            if times and times != [0] and is_text(block[times[0]]):
                remarks = matches(
                    block[times[0]], rf"{SUMMARY}|{re.escape(self.grid.names[times[0]]) or SUMMARY}"
                )
                block = (
                    {i: cells.filter(~remarks) for i, cells in block.items()}
                    if remarks.any()
                    else block
                )
            yield block

    def warn(self, warning: str) -> None:
        self.warnings += [warning] * (warning not in self.warnings)

    def columns(self, wanted: Sequence[int], most_rows: int) -> Block:
        """The first blocks, until they hold so many rows."""
        blocks, rows = [], 0
        for block in self.blocks(wanted):
            blocks.append(block)
            if (rows := rows + len(block[0])) >= most_rows:
                break
        return {i: pa.concat_arrays([block[i] for block in blocks]) for i in wanted}

    def column(self, number: int) -> Column:
        return pa.concat_arrays([block[number] for block in self.blocks([number])])

    def _without_remarks(self, block: Block, also: str | None) -> Block:
        """Drop totals, comments and repeated headers, which show in the first column."""
        column = block[0]
        if not is_text(column):
            return block
        name = self.grid.names[0]
        patterns = [
            REMARK,
            *([also] if also else []),
            *([rf"\x{{feff}}?\s*{re.escape(name)}\s*"] if name and not name.isdigit() else []),
        ]
        remarks = matches(column, "|".join(patterns))
        return {i: cells.filter(~remarks) for i, cells in block.items()} if remarks.any() else block
