"""A chart of the ratios in the manual's tables, or in the benchmark's output.

    python3 -m bench.chart <docs/benchmarks.md >docs/pictures/benchmarks.svg
"""

import re
import sys
from html import escape
from math import log10

WIDTH, LEFT, RIGHT, LINE = 960, 400, 900, 18
LEAST, MOST = 0.5, 10000


def x_of(ratio):
    share = log10(min(max(ratio, LEAST), MOST) / LEAST) / log10(MOST / LEAST)
    return round(LEFT + share * (RIGHT - LEFT), 1)


def results(text):
    """{table: {work: its worst ratio}}, from the fourth column."""
    tables, title = {}, ""
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if line.startswith("#"):
            title = line.lstrip("# ")
        elif len(cells) > 3 and re.fullmatch(r"[\d.]+x", cells[3]):
            works = tables.setdefault(title, {})
            work, ratio = cells[0].replace("`", ""), float(cells[3][:-1])
            works[work] = min(ratio, works.get(work, ratio))
    return tables


def bar(y, work, ratio):
    start, end = sorted([x_of(1), x_of(ratio)])
    colour = "#2b6cb0" if ratio >= 1 else "#dd6b20"
    return (f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">'
            f'{escape(work[:64])}</text>'
            f'<path d="M{start} {y - 4}H{end}" stroke="{colour}"'
            f' stroke-width="11"/>'
            f'<text x="{end + 5}" y="{y}">'
            f'{ratio:.{2 * (ratio < 100)}f}x</text>')


def chart(text):
    shapes, y = [], 40
    for title, works in results(text).items():
        y += LINE + 6
        shapes.append(f'<text x="10" y="{y}" font-weight="bold">'
                      f'{escape(title)}</text>')
        for work, ratio in works.items():
            y += LINE
            shapes.append(bar(y, work, ratio))
    grid = [f'<path d="M{x_of(ratio)} 46V{y + 8}" stroke="#ccc"/>'
            f'<text x="{x_of(ratio)}" y="40" text-anchor="middle">'
            f'{ratio}x</text>' for ratio in [1, 10, 100, 1000]]
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} '
        f'{y + 20}" font-family="sans-serif" font-size="11">',
        f'<rect width="{WIDTH}" height="{y + 20}" fill="#fff"/>',
        '<text x="10" y="20" font-size="14">Times better than the best'
        ' rival. Orange is worse.</text>', *grid, *shapes, "</svg>\n"])


if __name__ == "__main__":
    sys.stdout.write(chart(sys.stdin.read()))
