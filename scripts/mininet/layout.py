"""Where the origin and the sites are. `patchcast topology` reads the graph, and finds the shortest paths."""

import json
from dataclasses import dataclass
from pathlib import Path

from options import MAX_SITES, Options
from shell import Failure, run

MAX_SWITCHES, MAX_ROUTERS = 500, 200
QUICK_SITES = 12  # the most that --quick takes from a graph unasked, so that it stays quick


@dataclass
class Node:
    id: str
    name: str
    position: list[float] | None = None


@dataclass(frozen=True)
class Edge:
    above: int  # in the tree, the node that is nearer to the origin
    below: int
    kilometres: float | None


@dataclass
class Place:
    name: str
    node: int
    links: int


@dataclass
class Layout:
    nodes: list[Node]
    origin: int
    sites: list[Place]
    tree: list[Edge]
    others: list[Edge]
    beta: float


def place(graph: Path, *flags: str) -> Layout:
    found = json.loads(run("patchcast", "topology", "--json", *flags, "--", str(graph)))
    tree, others = ([Edge(e["from"], e["to"], e.get("kilometres")) for e in found[key] or []] for key in ("tree", "other_links"))
    return Layout([Node(**node) for node in found["nodes"]], found["origin"], [Place(**site) for site in found["sites"]], tree, others, found["beta"])


def balanced(sites: int, fanout: int, path: Path) -> str:
    """Write the graph of a balanced tree, and return the nodes of its sites."""
    nodes, edges, site_nodes = ["w1"], [], []

    def branch(node: str, count: int) -> None:
        size = -(-count // fanout)
        for first in range(0, count, size):
            if (part := min(size, count - first)) == 1:
                site_nodes.append(node)
            else:
                nodes.append(f"w{len(nodes) + 1}")
                edges.append({"source": node, "target": nodes[-1]})
                branch(nodes[-1], part)

    branch("w1", sites)
    path.write_text(json.dumps({"nodes": [{"id": node} for node in nodes], "edges": edges}))
    return ",".join(site_nodes)


def choose(o: Options, names: list[str] | None, work: Path) -> Layout:
    """Lay out the sites of a log, whose names are given, or else those that the options ask for."""
    if o.topology is None:
        names = names or [f"p{k + 1}" for k in range(o.sites or 8)]
        nodes = balanced(len(names), o.fanout, work / "tree.json")
        layout = place(work / "tree.json", f"--sites-at={nodes}", *(f"--site={name}" for name in names))
    else:
        flags = [f"--{flag}={value}" for flag, value in (("origin-at", o.origin_at), ("sites-at", o.sites_at), ("proxies", o.sites)) if value]
        layout = place(o.topology, *flags, *(f"--site={name}" for name in names or []))
        if o.quick and not (names or o.sites or o.sites_at) and len(layout.sites) > QUICK_SITES:
            layout = place(o.topology, *flags, f"--proxies={QUICK_SITES}")
    if o.routers and len(layout.nodes) > MAX_ROUTERS:
        raise Failure(f"the network is too large for --routers: it has {len(layout.nodes)} nodes, and the most is {MAX_ROUTERS}")
    if len(layout.sites) > MAX_SITES or len(layout.tree) >= MAX_SWITCHES:
        raise Failure(f"the network is too large: it has {len(layout.sites)} sites behind {len(layout.tree) + 1} switches, and the most are "
                      f"{MAX_SITES} and {MAX_SWITCHES}. Choose fewer with --sites or --sites-at")
    return layout
