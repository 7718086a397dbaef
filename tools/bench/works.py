"""What Weft and md are asked to do on modelled disks."""

from dataclasses import dataclass, field

from rig import KIB, MIB


@dataclass(frozen=True)
class Work:
    about: str
    unit: str
    slowdown: float  # Real seconds for a modelled one, on 13 hard disks.
    md_slowdown: float = 0  # The same under emulation, or 0 if md does not do this work.
    flash: float = 3  # Flash is slowed so many times more.
    size: int = MIB
    depth: int = 16
    count: int = 0  # Requests, if they are random.
    stream: int = 320  # MiB for each member.


RESTORED, EACH = "MB/s restored", "a second"
# In the order in which they run.
WORKS = {
    "fill": Work("first writes of 1 MiB in order, 16 in flight", "MB/s", 6, 60),
    "read": Work("reads of the same", "MB/s", 6, 30),
    "read-alone": Work("the same, one at a time", "MB/s", 6, 30, depth=1),
    "overwrite": Work("the fill once more", "MB/s", 6, 60),
    "scrub": Work("a scrub", "MB/s of data", 6, 60),
    "read-aged": Work("reads in order, after overwrites in random pieces of 64 MiB", "MB/s", 6),
    "migrate": Work("a migration, by default to stripes one strip wider", "MB/s of data", 6),
    "rebuild": Work("a failed member, into spare space; for md, onto its hot spare", RESTORED, 6, 80, stream=1024),
    "replace": Work("a failed member onto a new disk", RESTORED, 4, stream=640),
    "replace-spared": Work("the same, after its rebuild", RESTORED, 2, stream=640),
    "replace-working": Work("a working member onto a new disk", RESTORED, 2, stream=640),
    "rebuild-under-load": Work("random 4 KiB reads when degraded, and then beside a rebuild", RESTORED, 3, 10, 25,
                               4 * KIB, 64, 2000, 1024),
    "random-read": Work("4 KiB, 64 in flight", EACH, 2, 4, 100, 4 * KIB, 64, 4000),
    "random-read-1m": Work("1 MiB, 16 in flight", EACH, 3, 10, 12, MIB, 16, 1000),
    "random-write": Work("4 KiB, 64 in flight", EACH, 1, 3, 100, 4 * KIB, 64, 4000),
    "sync-write": Work("4 KiB and a flush, one at a time", EACH, 1, 2, 50, 4 * KIB, 1, 150),
}


@dataclass
class Figure:
    name: str
    value: float
    unit: str
    shares: dict[str, float] = field(default_factory=dict)  # Of the disks' time, or the guest's.


@dataclass
class Trial:
    """One run's disks and settings."""

    works: list[str]
    members: int
    disk: list[str]  # The kind and the ratings, as weft-shelf takes them.
    stream: int | None
    slower: float
    create: list[str]
    settings: list[str]
    migrate: list[str]

    def slowdown(self, name: str, md: bool = False) -> float:
        work = WORKS[name]
        base = work.md_slowdown if md else work.slowdown
        return base * (work.flash if self.disk[0] == "ssd" else 1) * max(self.members / 13, 1) * self.slower

    def stream_bytes(self, name: str) -> int:
        return (self.stream or WORKS[name].stream) * MIB * self.members
