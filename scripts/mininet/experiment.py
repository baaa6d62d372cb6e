#!/usr/bin/python3
"""Measure the real Patchcast daemons in Mininet. docs/guides/mininet.md is the guide."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from types import FrameType

sys.dont_write_bytecode = True  # as root, Python would leave .pyc files that the user cannot remove

from options import NGINX, Options, parse  # noqa: E402
from shell import Failure  # noqa: E402

REPOSITORY = Path(__file__).resolve().parents[2]
WORK = "PATCHCAST_EXPERIMENT_WORK"  # set only in the child that runs inside the new namespaces
SYSTEM_PYTHON = "/usr/bin/python3"


class Interrupted(BaseException):
    """Raised on a signal to stop. The Mininet prompt would swallow a KeyboardInterrupt."""


def check_machine(options: Options) -> str:
    """Raise Failure if a prerequisite is missing. Otherwise return a Python interpreter that has Mininet."""
    os.environ["PATH"] += ":/usr/local/go/bin:/usr/sbin:/sbin"  # sudo removes Go's folder from PATH
    missing = [] if os.geteuid() == 0 else ["root (run it with sudo)"]
    pythons = [
        python for python in (sys.executable, SYSTEM_PYTHON)
        if shutil.which(python) and subprocess.run([python, "-c", "import mininet.net"], capture_output=True).returncode == 0
    ]
    packages = {"mnexec": "mininet", "ip": "iproute2", "ifconfig": "net-tools", "ethtool": "ethtool", "unshare": "util-linux"}
    packages |= {"nft": "nftables"} if options.loss or options.fail else {}
    packages |= {"tcpdump": "tcpdump"} if options.capture else {}
    packages |= {"setpriv": "util-linux"}
    packages |= {"nginx": "nginx-light"} if NGINX in options.schemes else {}
    packages |= {"vtysh": "frr", "sysctl": "procps"} if options.routers else {}
    lacking = {package for tool, package in packages.items() if not shutil.which(tool)} | (set() if pythons else {"mininet"})
    if lacking:
        missing.append(f"{', '.join(sorted(lacking))} (apt install {' '.join(sorted(lacking))})")
    if options.routers and not Path("/proc/net/ip_mr_vif").exists():
        missing.append("a kernel that can route multicast (CONFIG_IP_MROUTE)")
    if options.bin and not all((options.bin / name).is_file() for name in ("origin", "proxy", "client", "patchcast")):
        missing.append(f"origin, proxy, client and patchcast in {options.bin}")
    if not options.bin and not shutil.which("go"):
        missing.append("Go (https://go.dev/dl), or --bin")
    if missing:
        raise Failure("this needs " + "; ".join(missing))
    return pythons[0]


def supervise(options: Options, python: str) -> int:
    """Build the commands, and run the experiment in namespaces of its own.

    Every bridge and link is removed with the network namespace. Every process is killed when the PID namespace's init
    exits, and init is killed when this process exits, even by SIGKILL.
    """
    namespaces = ["setpriv", "--pdeathsig", "KILL", "unshare", "--net", "--pid", "--mount-proc", "--kill-child"]
    if subprocess.run([*namespaces, "true"], capture_output=True).returncode != 0:
        raise Failure("this needs the right to make namespaces, which a container may lack")
    with tempfile.TemporaryDirectory(prefix="patchcast-experiment-", ignore_cleanup_errors=True) as work:
        commands = options.bin.resolve() if options.bin else Path(work) / "bin"
        if not options.bin:
            print("Building the commands.", file=sys.stderr)
            if subprocess.run(["go", "build", "-buildvcs=false", "-o", f"{commands}/", "./cmd/..."], cwd=REPOSITORY).returncode != 0:
                raise Failure("the commands do not build")
        environment = os.environ | {WORK: work, "TMPDIR": work, "PATH": f"{commands}:{os.environ['PATH']}"}
        if options.cli:
            signal.signal(signal.SIGINT, lambda _number, _frame: None)  # Ctrl-C is for the Mininet prompt
        # subprocess.run kills the child if this process is interrupted.
        return subprocess.run([*namespaces, python, __file__, *sys.argv[1:]], env=environment).returncode


def experiment(options: Options, work: Path) -> None:
    # These modules import Mininet, so they are loaded only after check_machine has found it.
    import faults
    import layout
    import record
    import results
    import runs
    import workload
    from topology import Network

    log = workload.survey(options.log, options) if options.log else None
    places = layout.choose(options, log.sites if log else None, work)
    idle = 0 if log else len(places.sites) // 4 if options.idle is None else options.idle
    if idle >= len(places.sites):
        raise Failure(f"--idle must be less than the {len(places.sites)} sites")
    videos = workload.write_library(options, log, work)
    with Network(options, places, idle, work) as network:
        fault = faults.find(network, options.fail) if options.fail else None
        network.prove_snooping()
        print("Checked: multicast reaches only the sites that join.", file=sys.stderr)
        if options.topology:
            sites = ", ".join(f"p{k} at {places.nodes[site.node].name}" for k, site in enumerate(places.sites, 1))
            print(f"The origin is at {places.nodes[places.origin].name}. The sites are {sites}.", file=sys.stderr)
        print(f"With these {len(places.sites)} sites, β is {places.beta:.2f}.", file=sys.stderr)
        if options.cli:
            runs.prompt(network, options, videos)
            return
        record.begin(options, REPOSITORY)
        measured: list[results.Measured] = []
        for seed in range(options.seed, options.seed + options.repeat):
            if log and options.log:
                audience = workload.Audience(seed, options.log, set(log.sites), log.seconds, log.viewers)
            else:
                audience = workload.draw(options, seed, [site.name for site in network.sites if not site.idle], options.out / f"requests-{seed}.csv")
            if not measured:
                runs.announce(options, audience)
            for scheme, cache in runs.settings(options):
                measured.append(runs.Trial(network, videos, audience, scheme, cache, fault).measure())
                results.show(measured)
                results.save(options, places, measured)
    results.explain(options)
    print(f"The plots, tables and logs are in {options.out}.", file=sys.stderr)
    results.judge(options, measured)


def interrupt(_number: int, _frame: FrameType | None) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # a second signal must not interrupt the clean-up
    raise Interrupted


def main() -> int:
    options = parse()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, interrupt)
    is_supervisor = WORK not in os.environ
    try:
        if is_supervisor:
            return supervise(options, check_machine(options))
        experiment(options, Path(os.environ.pop(WORK)))
    except (Failure, OSError) as failure:
        print(f"experiment: {failure}", file=sys.stderr)
        return 1
    except (Interrupted, KeyboardInterrupt):
        if is_supervisor:
            print("experiment: interrupted", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
