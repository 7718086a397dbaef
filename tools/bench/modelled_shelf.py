"""Runs weft-shelf, sets the pace of its clock, and reads its counters."""

import contextlib
import json
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from rig import BUILD, PATIENCE

SERVER = BUILD / "tools/bench/shelf/weft-shelf"


@dataclass
class Look:
    """The disks' counters at one moment of modelled time."""

    seconds: float
    rate: float  # One disk's, in bytes a second.
    disks: list[dict[str, float]]

    def total(self, key: str) -> float:
        return sum(disk[key] for disk in self.disks)


@dataclass
class Span:
    """What the disks did between two looks."""

    first: Look
    last: Look

    @property
    def seconds(self) -> float:
        return self.last.seconds - self.first.seconds

    def gain(self, key: str) -> float:
        return self.last.total(key) - self.first.total(key)

    def written_rate(self) -> float:
        """MB/s. A long job gains nothing from the write caches, so what they took up is charged at the disks' rate."""
        cached = [new["cached"] - old["cached"] for old, new in zip(self.first.disks, self.last.disks)
                  if new["written"] > old["written"]]
        if not cached:
            raise SystemExit("bench: the job wrote nothing while it was watched; try a larger --stream")
        owed = sum(cached) / len(cached) / self.last.rate
        return self.gain("written") / 1e6 / (self.seconds + owed)

    def shares(self) -> dict[str, float]:
        """Of the time of the disks that did anything."""
        working = sum(new["transfer"] > old["transfer"] for old, new in zip(self.first.disks, self.last.disks))
        return {key: self.gain(key) / self.seconds / max(working, 1) for key in ("transfer", "read-ahead", "positioning")}


class Shelf:
    def __init__(self, process: "subprocess.Popen[str]", uris: list[str]) -> None:
        self.process, self.uris = process, uris

    def order(self, line: str) -> Look:
        assert self.process.stdin and self.process.stdout
        with contextlib.suppress(BrokenPipeError):
            print(line, file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit("bench: weft-shelf has ended")
        return Look(**json.loads(answer))

    def look(self) -> Look:
        return self.order("look")

    def pace(self, slowdown: float) -> Look:
        return self.order(f"pace {slowdown}")

    def await_quiet(self) -> None:
        """Until the disks have nothing to do."""
        before = -1.0
        while (busy := self.look().total("transfer")) != before:
            before = busy
            time.sleep(0.3)

    def await_written(self, since: Look, amount: float) -> Look:
        """The first look at which the disks have been sent so many more bytes."""
        seen, deadline = since.total("written"), time.monotonic() + PATIENCE
        while (look := self.look()).total("written") - since.total("written") < amount:
            if look.total("written") > seen:
                seen, deadline = look.total("written"), time.monotonic() + PATIENCE
            if time.monotonic() > deadline:
                raise SystemExit(f"bench: the job has written nothing for {PATIENCE} s")
            time.sleep(0.03)
        return look


@contextlib.contextmanager
def serve_shelf(folder: Path, count: int, disk: list[str]) -> Iterator[Shelf]:
    """`disk` is the kind and the ratings, as weft-shelf takes them."""
    with subprocess.Popen([str(SERVER), str(folder), *disk, f"count={count}"], text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        shelf = Shelf(process, [f"nbd+unix:///?socket={folder}/{index}.sock" for index in range(count)])
        shelf.look()  # It answers once it listens.
        yield shelf
