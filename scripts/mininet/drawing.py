"""Draw the network once for each run, with each link as wide as its load."""

import math
import re
from html import escape

from layout import Edge, Layout

WIDTH, HEIGHT, MARGIN, COLUMNS = 480, 340, 45, 2
WIDEST = 14


def positions(layout: Layout) -> dict[int, tuple[float, float]]:
    """Return where to draw each node: at its own position if those of the tree all have one, or else by its depth."""
    in_tree = [layout.origin, *(edge.below for edge in layout.tree)]
    spots = {i: (node.position[0], -node.position[1]) for i, node in enumerate(layout.nodes) if node.position}
    if not all(node in spots for node in in_tree):
        depths = {layout.origin: 0}
        for edge in layout.tree:
            depths[edge.below] = depths[edge.above] + 1
        columns = [[node for node in in_tree if depths[node] == depth] for depth in range(max(depths.values()) + 1)]
        spots = {node: (depth, (row + 0.5) / len(column)) for depth, column in enumerate(columns) for row, node in enumerate(column)}

    def scaled(value: float, axis: int, size: int) -> float:
        low, high = min(spot[axis] for spot in spots.values()), max(spot[axis] for spot in spots.values())
        return MARGIN + (size - 2 * MARGIN) * ((value - low) / (high - low) if high > low else 0.5)

    return {node: (scaled(x, 0, WIDTH), scaled(y, 1, HEIGHT)) for node, (x, y) in spots.items()}


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    printable = re.sub(r"[\x00-\x1f]", " ", words)  # XML has no way to write these
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(printable)}</text>'


def draw(layout: Layout, panels: dict[str, dict[Edge, int]]) -> str:
    """Return an SVG. Each panel has a title, and the bytes on each link that was built. All have one scale."""
    spots, parts = positions(layout), []
    most = max([1, *(size for sizes in panels.values() for size in sizes.values())])

    def line(a: int, b: int, attributes: str) -> str:
        return f'<path d="M{spots[a][0]:.0f} {spots[a][1]:.0f}L{spots[b][0]:.0f} {spots[b][1]:.0f}" {attributes}/>'

    for n, (title, sizes) in enumerate(panels.items()):
        parts += [f'<g transform="translate({n % COLUMNS * WIDTH} {n // COLUMNS * HEIGHT})">', text(WIDTH / 2, 18, f"{title}, in MB", 'font-size="13"')]
        placed = [edge for edge in (*layout.tree, *layout.others) if edge.above in spots and edge.below in spots]
        parts += [line(edge.above, edge.below, 'stroke="#bbb" stroke-dasharray="3"') for edge in placed if edge not in sizes]
        loads = [(edge, sizes[edge]) for edge in placed if edge in sizes]
        for edge, size in loads:
            parts.append(line(edge.above, edge.below, f'stroke="#56b4e9" stroke-width="{0.5 + WIDEST * size / most:.1f}"'))
        for edge, size in loads:
            (x1, y1), (x2, y2) = spots[edge.above], spots[edge.below]
            parts.append(text((x1 + x2) / 2, (y1 + y2) / 2 + 3, f"{size / 1e6:.1f}", 'fill="#003d66"'))
        for node, (x, y) in spots.items():
            colour = "#d55e00" if node == layout.origin else "black" if any(site.node == node for site in layout.sites) else "#999"
            parts += [f'<circle cx="{x:.0f}" cy="{y:.0f}" r="4" fill="{colour}"/>', text(x, y - 8, layout.nodes[node].name)]
        parts.append("</g>")
    width, height = WIDTH * min(COLUMNS, len(panels)), HEIGHT * math.ceil(len(panels) / COLUMNS)
    parts.append(text(width / 2, height - 6, "Orange is the origin, black a site, and grey a node with neither. A dashed link is not used."))
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="9" text-anchor="middle">',
        '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n",
    ])
