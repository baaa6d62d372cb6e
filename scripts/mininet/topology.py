"""An origin, a tree of switches or a graph of routers for the WAN, and at each site a proxy with a LAN behind it.

    origin -- w1 --+-- w2 --+-- p1 -- l1 -- h1
                   |        +-- p2 -- l2 -- h2
                   +-- w3 --...
"""

import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from mininet.link import Intf, Link, TCLink
from mininet.log import setLogLevel
from mininet.node import Host, Switch

from layout import Edge, Layout, Place
from options import Options
from patchcast_mininet import new_network
from routers import Routers
from shell import Failure, inside, run

ORIGIN_ADDRESS = "10.0.0.1"
KILOMETRES_PER_MS = 200  # light in fibre
PROBE_BYTES = 200_000  # what probe.py sends


@dataclass
class Site:
    name: str
    proxy: Host
    viewers: Host
    wan_address: str
    lan_address: str
    wan: Link
    lan: Link  # from the proxy to the switch
    drop: Link  # from the switch to the viewers
    idle: bool


@dataclass
class Count:
    """The byte counters of a switch's port, including all headers."""
    into: int
    out_of: int


class Network:
    """The emulated network.

    In each link, intf1 is a port of a switch or router. If the link is on the tree, intf1 is nearer to the root.
    """

    def __init__(self, options: Options, layout: Layout, idle: int, work: Path) -> None:
        self.options = options
        self.layout = layout
        self.idle = idle
        self.work = work
        self.routers: Routers | None = None
        self.sites: list[Site] = []
        self.wan: list[Link] = []
        self.ends: dict[Link, tuple[str, str]] = {}  # the names of each WAN link's ends, the one nearer to the origin first
        self.trunks: dict[Edge, Link] = {}
        self.spares: list[Link] = []  # the trunks that are not on the tree, which only routers can use
        self.path_links = sum(site.links for site in layout.sites) / len(layout.sites)  # from the origin to the mean proxy

    def __enter__(self) -> "Network":
        setLogLevel("critical")
        self.net = new_network()
        try:
            self.build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_exception: object) -> None:
        if self.routers:
            self.routers.stop()
        self.net.stop()

    def build(self) -> None:
        o = self.options
        self.origin = self.net.addHost("origin", ip=None)
        names = [node.name for node in self.layout.nodes]
        branches = {self.layout.origin: self.add_branch(1)}
        self.uplink = self.wan_link(branches[self.layout.origin], self.origin, ("origin", names[self.layout.origin]))
        for edge in self.layout.tree + (self.layout.others if o.routers else []):
            for node in (edge.above, edge.below):
                if node not in branches:
                    branches[node] = self.add_branch(len(branches) + 1)
            self.trunks[edge] = self.wan_link(branches[edge.above], branches[edge.below], (names[edge.above], names[edge.below]))
        self.spares = list(self.trunks.values())[len(self.layout.tree):]
        for place in self.layout.sites:
            self.add_site(branches[place.node], place)
        self.net.build()
        self.net.start()
        if o.routers:
            self.start_routers()
        else:
            self.plug(self.uplink.intf2, ORIGIN_ADDRESS + "/16")
            for site in self.sites:
                self.plug(site.wan.intf2, site.wan_address + "/16")
        for site in self.sites:
            self.plug(site.lan.intf2, site.lan_address + "/24")
            self.plug(site.drop.intf2, site.lan_address.removesuffix(".1") + ".2/24")
        time.sleep(1)

    def start_routers(self) -> None:
        self.routers = Routers(self.wan, list(self.trunks.values()), self.spares, self.work)
        for link in self.wan:
            self.plug(link.intf2, self.routers.address(link, 1) + "/24")
            self.plug(link.intf1, self.routers.address(link, 2) + "/24")
        for site in self.sites:
            site.wan_address = self.routers.address(site.wan, 1)
        self.routers.start()

    def add_branch(self, number: int) -> Switch:
        return self.net.addHost(f"w{number}", ip=None) if self.options.routers else self.net.addSwitch(f"w{number}")

    def wan_link(self, above: Switch, below: Host, ends: tuple[str, str]) -> Link:
        rate = self.options.link_rate
        link = self.net.addLink(above, below, cls=TCLink, bw=rate) if rate else self.net.addLink(above, below)
        self.wan.append(link)
        self.ends[link] = ends
        return link

    def add_site(self, switch: Switch, place: Place) -> None:
        k = len(self.sites) + 1
        proxy, viewers, lan = self.net.addHost(f"p{k}", ip=None), self.net.addHost(f"h{k}", ip=None), self.net.addSwitch(f"l{k}")
        wan = self.wan_link(switch, proxy, (self.layout.nodes[place.node].name, proxy.name))
        self.sites.append(Site(
            place.name, proxy, viewers, f"10.0.1.{k}", f"10.1.{k}.1", wan, self.net.addLink(lan, proxy), self.net.addLink(lan, viewers),
            idle=k > len(self.layout.sites) - self.idle,
        ))

    def plug(self, interface: Intf, address: str) -> None:
        interface.setIP(address)
        # Turn off segmentation offload. With it, counters would see one header per burst, and the loss filter would
        # treat a burst as one packet.
        run(*inside(interface.node, "ethtool", "-K", interface.name, "tx-udp-segmentation", "off", "tso", "off", "gso", "off"))

    def impair(self) -> None:
        o = self.options
        for site in self.sites:
            for end in (site.wan.intf2, site.drop.intf2) if o.loss else ():
                run(*inside(end.node, "nft", "add table ip loss; add chain ip loss in { type filter hook input priority 0; };"
                            f'add rule ip loss in iifname "{end.name}" numgen random mod 10000 < {round(100 * o.loss)} drop'))
            if o.delay and not self.delay(site.wan, o.delay):
                raise Failure("--delay needs netem, which this kernel seems to lack (modprobe sch_netem)")
        if not all(self.delay(link, edge.kilometres / KILOMETRES_PER_MS) for edge, link in self.trunks.items() if edge.kilometres):
            print("This kernel seems to lack netem (modprobe sch_netem), so the links' lengths cause no delay.", file=sys.stderr)

    def delay(self, link: Link, ms: float) -> bool:
        """Delay a link each way, and return whether the kernel can."""
        parent = ["parent", "5:1"] if self.options.link_rate else ["root"]  # under TCLink's rate limit, if there is one
        try:
            for end in (link.intf1, link.intf2):
                run(*inside(end.node, "tc", "qdisc", "add", "dev", end.name, *parent, "netem", "delay", f"{ms:.3f}ms", "limit", "100000"))
        except Failure:
            return False
        return True

    def counts(self) -> dict[Link, Count]:
        holders = ["self", *(router.pid for router in (self.routers.hosts if self.routers else []))]
        tables = (Path(f"/proc/{pid}/net/dev").read_text() for pid in holders)
        lines = (line.replace(":", " ").split() for table in tables for line in table.splitlines()[2:])
        ports = {words[0]: Count(int(words[1]), int(words[9])) for words in lines}
        return {link: ports[link.intf1.name] for link in self.net.links}

    def since(self, before: dict[Link, Count]) -> dict[Link, Count]:
        return {link: Count(now.into - before[link].into, now.out_of - before[link].out_of) for link, now in self.counts().items()}

    def crossed(self, sender: Intf, to: str, members: list[Intf]) -> set[Link]:
        """Return the links that traffic from sender crosses, while the interfaces in members have joined `to`."""
        probe = [sys.executable, str(Path(__file__).with_name("probe.py"))]
        listeners = [subprocess.Popen(inside(m.node, *probe, "join", m.ip, to, sender.ip), stdin=subprocess.PIPE, stdout=subprocess.PIPE) for m in members]
        try:
            for listener in listeners:
                assert listener.stdout
                listener.stdout.readline()
            time.sleep(0 if not members else 2 if self.routers else 0.2)
            before = self.counts()
            run(*inside(sender.node, *probe, "send", sender.ip, to, str(self.options.link_rate or 100)))
            time.sleep(0.2 if self.routers else 0)
            return {link for link, count in self.since(before).items() if count.into + count.out_of > PROBE_BYTES / 2}
        finally:
            for listener in listeners:
                listener.communicate()

    def downstream(self, counts: dict[Link, Count]) -> dict[Link, int]:
        """Return the bytes that each WAN link has carried away from the origin. Routers can turn a trunk round."""
        carried = {link: counts[link].into if link is self.uplink else counts[link].out_of for link in self.wan}
        return carried | {link: max(counts[link].into, counts[link].out_of) for link in self.trunks.values() if self.routers}

    def prove_snooping(self) -> None:
        """Check that unicast takes the shortest paths, and that only members receive a group."""
        origin, first = self.uplink.intf2, self.sites[0]
        paths = [self.crossed(origin, site.wan_address, []) for site in self.sites]
        if (
            [len(path) for path in paths] != [place.links for place in self.layout.sites]
            or self.crossed(origin, "232.250.0.5", [site.wan.intf2 for site in self.sites]) != set(self.wan) - set(self.spares)
            or self.crossed(origin, "232.250.0.1", [first.wan.intf2]) != paths[0]
            or self.crossed(origin, "232.250.0.2", []) != {self.uplink}
            or self.crossed(first.lan.intf2, "232.250.0.3", []) != {first.lan}
            or self.crossed(first.lan.intf2, "232.250.0.4", [first.drop.intf2]) != {first.lan, first.drop}
        ):
            raise Failure("the network does not keep groups to their members, so no measurement would mean anything")
        self.impair()
