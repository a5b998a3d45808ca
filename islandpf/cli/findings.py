"""Show an experiment's tables, and save them with its charts."""

import csv
import importlib.util
import logging
from pathlib import Path

from islandpf import output_files
from islandpf.cli import display
from islandpf.experiments.runner import Chart, Findings, Table

log = logging.getLogger("islandpf")


def show(findings: Findings, folder: Path | None) -> None:
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    for finding in findings:
        if isinstance(finding, Table):
            display.table(finding.header, finding.rows, finding.title)
            print(f"{finding.note}\n" if finding.note else "", flush=True)
        if folder is not None:
            _save_table(finding, folder) if isinstance(finding, Table) else _save_chart(finding, folder)


def _save_table(table: Table, folder: Path) -> None:
    """A cell such as `4.9 ± 0.2` becomes two, so that both are numbers."""
    paired = [any(" ± " in str(row[place]) for row in table.rows) for place in range(len(table.header))]
    with (
        output_files.replacing(folder / f"{table.name}.csv") as draft,
        draft.open("w", encoding="utf-8", newline="") as file,
    ):
        for row in [
            [f"{name} ± {name} margin" if two else name for name, two in zip(table.header, paired, strict=True)],
            *table.rows,
        ]:
            cells = (str(cell).partition(" ± ")[:: 2 if two else 3] for cell, two in zip(row, paired, strict=True))
            csv.writer(file, lineterminator="\n").writerow(part for cell in cells for part in cell)


def _save_chart(chart: Chart, folder: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        log.warning("%s.png is left out; install islandpf with the extra [plot] to get it", chart.name)
        return
    from islandpf.plots.panels import Panel, Track, draw

    panels = [
        Panel(title, [Track(line.x, line.y, line.name) for line in lines], logarithmic=chart.logarithmic)
        for title, lines in chart.panels.items()
    ]
    draw(chart.title, panels, folder / f"{chart.name}.png", chart.axis)
