"""How a fit or a population shows itself in a notebook."""

from __future__ import annotations

from collections.abc import Sequence

from popopt.output.outcome import Outcome
from popopt.output.summary import summary_lines
from popopt.report.page import render
from popopt.report.run_page import parity_chart
from popopt.report.verdict import by_control

_MOST_CONTROLS, _MOST_WARNINGS = 10, 3


def notebook_html(outcome: Outcome, warnings: Sequence[str]) -> str:
    controls = by_control(outcome)
    worst_first = controls.sort_values("Miss", ascending=False, kind="stable")
    return render(
        "notebook.html",
        lines=summary_lines(outcome)[:2],
        table=worst_first[["Control", "Level", "Target", "Result", "Miss"]].head(_MOST_CONTROLS),
        controls=len(controls),
        chart=parity_chart(outcome),
        warnings=warnings[:_MOST_WARNINGS],
        more_warnings=len(warnings) - _MOST_WARNINGS,
    )
