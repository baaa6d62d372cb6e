"""The library and the viewers: drawn from a seed, or from the user's log."""

import json
import random
from dataclasses import dataclass
from pathlib import Path

from options import MAX_VIDEOS, Options
from patchcast_mininet import make_library
from results import write_table
from shell import Failure, run

MAX_LOG_SECONDS = 24 * 3600


@dataclass(order=True)
class Request:
    seconds: float
    site: str
    video: str


@dataclass
class Log:
    """What the user's log has."""
    sites: list[str]
    videos: list[str]
    seconds: float
    viewers: int


@dataclass
class Audience:
    """The viewers of one seed, who are the same under every scheme."""
    seed: int
    log: Path
    sites: set[str]  # those that have any viewer
    seconds: float  # for how long they come
    viewers: int


def survey(path: Path, o: Options) -> Log:
    flags = ["--log", str(path), "--length", f"{o.length}s", "--cache", "0%", "--json"]
    videos = json.loads(run("patchcast", "plan", *flags))["videos"]
    simulated = json.loads(run("patchcast", "simulate", *flags))
    log = Log(list(videos[0]["prefix_seconds"]), [video["id"] for video in videos], simulated["seconds"], simulated["requests"])
    if len(log.videos) > MAX_VIDEOS or log.seconds > MAX_LOG_SECONDS:
        raise Failure(f"{path} has {len(log.videos)} videos and covers {log.seconds / 3600:.1f} hours. It is played in real time, and the "
                      f"most are {MAX_VIDEOS} and {MAX_LOG_SECONDS // 3600}: take a part of it, or give it to patchcast simulate")
    return log


def write_library(o: Options, log: Log | None, work: Path) -> Path:
    library = work / "videos"
    if log is None:
        make_library(library, o.videos, o.length, o.bitrate)
        if o.cli and o.videos < 42:
            (library / "video1.ts").rename(library / "video42.ts")
        return library
    clips = make_library(work / "clips", len(log.videos), o.length, o.bitrate)
    for n, video in enumerate(log.videos):
        if any(part == "" or part.startswith(".") for part in video.split("/")):
            raise Failure(f"the log has the video {video!r}, and no part of an id may be empty or begin with a dot")
        (path := library / f"{video}.ts").parent.mkdir(parents=True, exist_ok=True)
        (clips / f"video{n + 1}.ts").rename(path)
    return library


def write_log(path: Path, requests: list[Request]) -> None:
    write_table(path, ["time", "site", "video"], ((f"{r.seconds:.4f}", r.site, r.video) for r in requests))


def draw(o: Options, seed: int, sites: list[str], path: Path) -> Audience:
    """Write Poisson arrivals with Zipf popularity."""
    chance, at, requests = random.Random(seed), 0.0, []
    ranks = range(1, o.videos + 1)
    for _ in range(o.viewers):
        rank, = chance.choices(ranks, [i ** (o.zipf - 1) for i in ranks])
        requests.append(Request(at, chance.choice(sites), f"video{rank}"))
        at += chance.expovariate(o.demand * len(sites) / 60)
    write_log(path, requests)
    return Audience(seed, path, {r.site for r in requests}, at, o.viewers)
