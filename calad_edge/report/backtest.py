"""The backtest's page."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2

from calad_edge.model.summary import rounded


def render_backtests(backtests: Sequence[dict[str, Any]]) -> str:
    files = resources.files("calad_edge.report")
    template = jinja2.Template((files / "backtest.html").read_text("utf-8"), autoescape=True)
    page: str = template.render(
        backtests=backtests, rounded=rounded, style=(files / "page.css").read_text("utf-8")
    )
    return page
