"""A comparison as a table, in CSV or JSON. Names from files stay text."""

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

from tiledfusion.quality.comparison import Comparison


def finite_or_none(scores: Mapping[str, float]) -> dict[str, float | None]:
    """The scores with None for NaN and infinity, which JSON cannot hold."""
    return {key: value if math.isfinite(value) else None for key, value in scores.items()}


def _rows(comparison: Comparison) -> list[dict[str, Any]]:
    return [
        {"method": outcome.method.name, **finite_or_none(outcome.scores)}
        for outcome in comparison.outcomes
    ]


def as_json(comparison: Comparison, facts: Mapping[str, str]) -> str:
    """The table as JSON: the facts about the inputs, then each method's scores."""
    return json.dumps({"version": 1, **facts, "methods": _rows(comparison)}, indent=2) + "\n"


def _spreadsheet_safe(text: str) -> str:
    """Quote a cell that a spreadsheet would otherwise run as a formula."""
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in "\t\r"
    return "'" + text if looks_like_formula else text


def as_csv(comparison: Comparison, facts: Mapping[str, str]) -> str:
    """The table as CSV: a row for each method, with the facts repeated in every row."""
    safe_facts = {key: _spreadsheet_safe(text) for key, text in facts.items()}
    rows = [{**row, **safe_facts} for row in _rows(comparison)]
    out = io.StringIO()
    writer = csv.DictWriter(out, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return out.getvalue()
