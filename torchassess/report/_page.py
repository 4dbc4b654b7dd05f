"""Lays a report out as one HTML page that needs no network and runs no script."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from torchassess.api import facts_html, table_html, verdict_html
from torchassess.inference import Check
from torchassess.report.charts._chart import Chart
from torchassess.report.charts._svg import WIDTH, draw_svg

_OPEN_ROWS = 50
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { margin: 0 auto; padding: 2rem 1rem 4rem; background: #fff; color: #1d2733;
  font: 15px/1.5 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0; }
h2 { font-size: 1.25rem; margin: 2.4rem 0 0; border-bottom: 1px solid #c9d0d7; break-after: avoid; }
.subtitle, figcaption, .caption { color: #4d5966; }
.subtitle { margin: .3rem 0 1.2rem; }
.verdict ul { margin: .4rem 0 0; padding-left: 1.1rem; }
.headlines { display: flex; flex-wrap: wrap; gap: .6rem 1.8rem; margin: 1.3rem 0 1rem; }
.headlines dt, .headlines small { color: #4d5966; font-size: .78rem; display: block; }
.headlines dd { margin: 0; font-size: 1.35rem; line-height: 1.3; }
nav { display: flex; flex-wrap: wrap; gap: 0 1.2rem; }
a, summary { color: #005a8c; }
summary { cursor: pointer; }
.blocks { display: grid; grid-template-columns: 1fr 1fr; gap: 0 24px; }
.blocks > * { grid-column: 1 / -1; margin: 1.3rem 0 0; min-width: 0; }
.blocks > .half { grid-column: auto; }
figure { break-inside: avoid; }
figure > svg { display: block; width: 100%; }
figcaption, .caption { font-size: .88rem; margin: .2rem 0; }
figcaption b, .caption b { color: #1d2733; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .86rem; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; vertical-align: top; overflow-wrap: normal; }
thead th { border-bottom: 1px solid #6b7683; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f4f6f8; }
.facts td { overflow-wrap: anywhere; }
.facts th { font-weight: 600; min-width: 9rem; }
@media (max-width: 700px) { .blocks > .half { grid-column: 1 / -1; } }
@media print { nav { display: none; } details::details-content { content-visibility: visible; } }
"""


@dataclass(frozen=True)
class Listing:
    """A table, or pairs of names and values. A long one starts folded."""

    title: str
    caption: str
    rows: pd.DataFrame | Mapping[str, Any]
    half_width: bool = False


@dataclass(frozen=True)
class Headline:
    """A figure for the top of the page, with small print under it."""

    name: str
    value: str
    detail: str = ""


Block = Chart | Listing | None


@dataclass(frozen=True)
class Page:
    """A report. Blocks that are None, and sections with no other, are left out.

    `picture` names the file that a command writes the first chart to. `series` gives the axis
    label of each yearly quantity whose posterior is worth a chart.
    """

    title: str
    subtitle: str
    check: Check
    headlines: list[Headline]
    sections: dict[str, list[Block]]
    picture: str | None
    series: Mapping[str, str]


def render(page: Page) -> str:
    """The whole document."""
    figures, tables = itertools.count(1), itertools.count(1)
    links: list[str] = []
    sections = []
    for heading, blocks in page.sections.items():
        if drawn := "".join(_block(block, figures, tables) for block in blocks if block):
            anchor = f"section-{len(links) + 1}"
            links.append(f'<a href="#{anchor}">{escape(heading)}</a>')
            sections.append(
                f'<h2 id="{anchor}">{escape(heading)}</h2>\n<div class="blocks">\n{drawn}</div>\n'
            )
    headlines = "".join(
        f"<div><dt>{escape(line.name)}</dt>"
        f"<dd>{escape(line.value)}<small>{escape(line.detail)}</small></dd></div>"
        for line in page.headlines
    )
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(page.title)}</title>\n"
        f"<style>{_STYLE}body {{ max-width: {WIDTH}px; }}</style>\n</head>\n<body>\n"
        f'<h1>{escape(page.title)}</h1>\n<p class="subtitle">{escape(page.subtitle)}</p>\n'
        f'{verdict_html(page.check)}\n<dl class="headlines">{headlines}</dl>\n'
        f"<nav>{''.join(links)}</nav>\n{''.join(sections)}</body>\n</html>\n"
    )


def _block(block: Chart | Listing, figures: Iterator[int], tables: Iterator[int]) -> str:
    if isinstance(block, Chart):
        caption = f"<b>Figure {next(figures)}. {escape(block.title)}.</b> {escape(block.caption)}"
        opening = '<figure class="half">' if block.half_width else "<figure>"
        return f"{opening}{draw_svg(block)}<figcaption>{caption}</figcaption></figure>\n"
    rows = block.rows
    if not len(rows):
        return ""
    caption = f"<b>Table {next(tables)}. {escape(block.title)}.</b> {escape(block.caption)}"
    table = table_html(rows) if isinstance(rows, pd.DataFrame) else facts_html(rows)
    table = f'<div class="scroll">{table}</div>'
    if len(rows) > _OPEN_ROWS:
        table = f"<details><summary>Show {len(rows):,} rows</summary>{table}</details>"
    opening = '<div class="half">' if block.half_width else "<div>"
    return f'{opening}<p class="caption">{caption}</p>{table}</div>\n'
