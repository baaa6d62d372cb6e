"""Run Patchcast in a Mininet script of your own. example.py shows how, and the commands must be in PATH."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, TypedDict

from mininet.net import Mininet
from mininet.node import Host, Switch

from shell import Failure, inside, run

__all__ = ["Daemon", "Failure", "Lab", "SnoopingBridge", "Summary", "Viewers", "Viewing", "make_library", "new_network"]

ORIGIN_PORT, PROXY_PORT = 8400, 8401
GET = "import sys, urllib.request as u; sys.stdout.buffer.write(u.build_opener(u.ProxyHandler({})).open(sys.argv[1], timeout=5).read())"


class SnoopingBridge(Switch):  # type: ignore[misc]
    """A Linux bridge with IGMP snooping. It forwards a group only to its members, and towards the root of the tree.

    In a link between two of these, give the one that is nearer to the origin first.
    """

    def start(self, _controllers: list[object]) -> None:
        run("ip", "link", "add", self.name, "up", "type", "bridge", "mcast_snooping", "1", "mcast_query_response_interval", "50")
        for port in self.intfList():
            if port.link:
                run("ip", "link", "set", port.name, "master", self.name, "up")
                # A multicast router port gets every group and IGMP report. Mark only the port towards the root as one.
                upward = port is port.link.intf2 and isinstance(port.link.intf1.node, Switch)
                run("ip", "link", "set", port.name, "type", "bridge_slave", "mcast_router", "2" if upward else "0")
        # The bridge floods until its querier has run for one response interval, which was shortened above.
        run("ip", "link", "set", self.name, "type", "bridge", "mcast_querier", "1")


def new_network() -> Mininet:
    """Return an empty network whose switches snoop."""
    Mininet.inited = True  # otherwise Mininet would permanently raise this machine's limits
    return Mininet(switch=SnoopingBridge, controller=None, build=False)


def make_library(folder: Path, videos: int, seconds: float, mbps: float) -> Path:
    """Write playable clips called video1, video2 and so on, and return their folder."""
    run("patchcast", "load", "--make-library", str(folder), "--videos", str(videos), "--length", f"{seconds}s", "--bitrate", f"{mbps}Mbps")
    return folder


class Sent(TypedDict):
    multicast_bytes: int
    unicast_bytes: int


class Status(TypedDict, total=False):
    """A part of /v1/status. Only an origin has `plan`, and only a proxy has the fields after that."""
    sent: Sent
    plan: int
    prefix_bytes: dict[str, int]
    planned_prefix_bytes: dict[str, int]
    received: dict[str, int]


class Viewing(TypedDict, total=False):
    video: str
    seconds: float
    error: str
    stalls: int
    startup_seconds: float


class Summary(TypedDict):
    """A part of what `patchcast load --json` prints."""
    viewers: int
    intact: int
    stalls: int
    multicast_bytes: int
    viewings: list[Viewing]


@dataclass
class Daemon:
    """An origin, a proxy or another server."""
    host: Host
    port: int
    command: list[str]
    process: subprocess.Popen[bytes]
    ready: str  # what it logs once it serves

    def kill(self) -> None:
        """Kill it and its children at once, as a power cut would."""
        os.killpg(self.process.pid, signal.SIGKILL)

    def get(self, route: str) -> str:
        return run(*inside(self.host, sys.executable, "-c", GET, f"http://127.0.0.1:{self.port}{route}"))

    def status(self) -> Status:
        status: Status = json.loads(self.get("/v1/status"))
        return status


@dataclass
class Viewers:
    """The viewers on one host."""
    process: subprocess.Popen[bytes]
    output: Path

    def stop(self) -> None:
        """Send the viewers away. Those of `--every` come until then."""
        self.process.terminate()

    def wait(self) -> Summary:
        self.process.wait()
        try:
            summary: Summary = json.loads(self.output.read_text())
        except json.JSONDecodeError:
            raise Failure(f"the viewers did not run: {self.output.with_suffix('.log').read_text().strip()}") from None
        return summary


class Lab:
    """Starts Patchcast's processes on Mininet's hosts. Leaving the context stops them, and removes their caches and state.

    Each host's log goes into the folder `logs`, which by default is removed too. `flags` are those of docs/commands.md.
    """

    def __init__(self, logs: Path | None = None) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="patchcast-lab-"))
        self.logs = logs or self.folder
        self.processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> "Lab":
        self.logs.mkdir(parents=True, exist_ok=True)
        return self

    def __exit__(self, *_exception: object) -> None:
        for process in reversed(self.processes):
            process.terminate()
        for process in self.processes:
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def origin(self, host: Host, videos: Path, *flags: str) -> Daemon:
        """Start an origin, and wait until it is ready."""
        return self.daemon(host, ORIGIN_PORT, "origin", "--videos", str(videos), "--state", str(self.folder / host.name), *flags)

    def proxy(self, host: Host, origin_address: str, cache_size: str, *flags: str) -> Daemon:
        """Start a proxy, and wait until it is ready."""
        return self.daemon(host, PROXY_PORT, "proxy", "--origin", f"{origin_address}:{ORIGIN_PORT}", "--name", host.name,
                           "--cache", str(self.folder / host.name), "--cache-size", cache_size, *flags)

    def viewers(self, host: Host, proxy_address: str, *flags: str) -> Viewers:
        """Start `patchcast load`, and return at once."""
        output = self.logs / f"{host.name}.json"
        return Viewers(self.spawn(host, "patchcast", "load", "--proxy", f"{proxy_address}:{PROXY_PORT}", "--json", *flags, out=output), output)

    def restart(self, daemon: Daemon) -> None:
        """Start a daemon again that has been killed, with the cache or the state that it had."""
        log = self.logs / f"{daemon.host.name}.log"
        starts = log.read_text().count(daemon.ready)
        daemon.process = self.spawn(daemon.host, *daemon.command)
        self.wait(daemon, "is ready again", lambda: log.read_text().count(daemon.ready) > starts)

    def daemon(self, host: Host, port: int, *arguments: str) -> Daemon:
        return self.server(host, port, [*arguments, "--listen", f":{port}", "--open"], ready="is ready")

    def server(self, host: Host, port: int, command: list[str], ready: str) -> Daemon:
        """Start any server, and wait until it has logged the text `ready`."""
        log = self.logs / f"{host.name}.log"
        log.write_text("")
        daemon = Daemon(host, port, command, self.spawn(host, *command), ready)
        self.wait(daemon, "is ready", lambda: ready in log.read_text())
        return daemon

    def wait(self, daemon: Daemon, what: str, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 600
        while not holds():
            if time.monotonic() > deadline or daemon.process.poll() is not None:
                said = (self.logs / f"{daemon.host.name}.log").read_text().strip().rpartition("\n")[2]
                raise Failure(f"waited in vain until {daemon.host.name} {what}: {said}")
            time.sleep(0.05)

    def spawn(self, host: Host, *command: str, out: Path = Path("/dev/null")) -> subprocess.Popen[bytes]:
        with open(self.logs / f"{host.name}.log", "a") as log, open(out, "w") as output:
            # Use setsid, so that Ctrl-C at the Mininet prompt does not reach the process.
            self.processes.append(subprocess.Popen(inside(host, *command), stdin=subprocess.DEVNULL, stdout=output, stderr=log, start_new_session=True))
        return self.processes[-1]
