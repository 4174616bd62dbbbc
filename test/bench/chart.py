"""A chart of the benchmark's targets and ratios, from the tables it prints.

    python3 -m bench.chart <docs/benchmarks.md >docs/pictures/benchmarks.svg
"""

import re
import sys
from html import escape
from math import log10

WIDTH, LEFT, RIGHT, LINE = 960, 400, 900, 18
LEAST, MOST = 0.5, 5000


def x_of(ratio):
    share = log10(min(max(ratio, LEAST), MOST) / LEAST) / log10(MOST / LEAST)
    return round(LEFT + share * (RIGHT - LEFT), 1)


def results(text):
    """{table: {work: (worst ratio, target)}} for the rows with a target."""
    tables, title = {}, ""
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if line.startswith("### "):
            title = line.removeprefix("### ")
        elif len(cells) > 4 and (target := re.match(r"[\d.]+", cells[4])):
            works = tables.setdefault(title, {})
            found = (float(cells[3].rstrip("x")), float(target[0]))
            works[cells[0]] = min(found, works.get(cells[0], found))
    return tables


def bar(y, work, ratio, target):
    start, end = sorted([x_of(1), x_of(ratio)])
    colour = "#2b6cb0" if ratio >= target else "#dd6b20"
    return (f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">'
            f'{escape(work[:64])}</text>'
            f'<path d="M{start} {y - 4}H{end}" stroke="{colour}"'
            f' stroke-width="11"/>'
            f'<path d="M{x_of(target)} {y - 12}v16" stroke="#000"/>'
            f'<text x="{max(end, x_of(target)) + 5}" y="{y}">'
            f'{ratio:.{int(ratio < 100)}f}x</text>')


def chart(text):
    shapes, y = [], 40
    for title, works in results(text).items():
        y += LINE + 6
        shapes.append(f'<text x="10" y="{y}" font-weight="bold">'
                      f'{escape(title)}</text>')
        for work, (ratio, target) in works.items():
            y += LINE
            shapes.append(bar(y, work, ratio, target))
    grid = [f'<path d="M{x_of(ratio)} 46V{y + 8}" stroke="#ccc"/>'
            f'<text x="{x_of(ratio)}" y="40" text-anchor="middle">'
            f'{ratio}x</text>' for ratio in [1, 10, 100, 1000]]
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} '
        f'{y + 20}" font-family="sans-serif" font-size="11">',
        f'<rect width="{WIDTH}" height="{y + 20}" fill="#fff"/>',
        '<text x="10" y="20" font-size="14">Times better than the best peer.'
        ' A black mark is the target.</text>', *grid, *shapes, "</svg>\n"])


if __name__ == "__main__":
    sys.stdout.write(chart(sys.stdin.read()))
