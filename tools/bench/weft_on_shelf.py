"""Weft's side of the comparison on modelled disks."""

import contextlib
import json
import random
from typing import Any, Iterator

from checked_client import BLOCK, CheckedClient
from modelled_shelf import Look, Shelf, Span, serve_shelf
from rig import MIB, Rig
from works import EACH, WORKS, Figure, Trial

LOST = 3  # The slot that fails or is replaced.
MIDDLE = (0.15, 0.9)  # The part of a job that is timed. A real one takes hours, so its ends do not count.
# These share an array. Every other work has one of its own.
STREAMS = ("fill", "read", "read-alone", "overwrite", "scrub", "read-aged")


class Array:
    """Whatever a work does not time, it does with the shelf's clock racing."""

    def __init__(self, rig: Rig, shelf: Shelf, trial: Trial, name: str) -> None:
        self.rig, self.shelf, self.trial = rig, shelf, trial
        self.stream = range(0, trial.stream_bytes(name), MIB)
        self.version: int | None = None  # Of the stream's contents, once it has some.
        self.weft("create", *shelf.uris[:trial.members], *trial.create)
        self.weft("set", "member-timeout=10m", "auto-rebuild=off", *trial.settings)
        first, length = json.loads(rig.run(rig.programs.weft, "examine", shelf.uris[0], "--json"))["data_area"]
        shelf.order(f"count {first} {first + length}")
        self.running = contextlib.ExitStack()

    def weft(self, verb: str, *words: str | int) -> str:
        return self.rig.weft(verb, "shelf", *words)

    def status(self) -> Any:
        return json.loads(self.weft("status", "--json"))

    def start(self) -> None:
        self.daemon = self.running.enter_context(self.rig.weftd("shelf"))
        self.client = CheckedClient(self.rig.socket("shelf"))

    def stop(self) -> None:
        self.client.close()
        self.running.close()
        if self.daemon.returncode != 0:
            raise SystemExit(f"bench: weftd ended with status {self.daemon.returncode}")

    def restart(self) -> None:
        """Empties the caches."""
        self.stop()
        self.start()

    def pace(self, name: str) -> Look:
        return self.shelf.pace(self.trial.slowdown(name))

    def fill(self) -> int:
        """Returns the bytes that the data area was given, checks included."""
        before = self.shelf.look()
        if self.version is None:
            self.version = 0
            self.client.write(self.stream, MIB, 16)
        self.restart()
        return int(Span(before, self.shelf.look()).gain("written"))

    def check_stream(self) -> None:
        self.client.read(self.stream[::17], MIB, 16, self.version or 0)

    def await_job(self) -> None:
        self.weft("wait")
        outcome = self.status()["last_job"]
        if outcome["failure"] or outcome["damaged_blocks"] or outcome["lost_blocks"]:
            raise SystemExit(f"bench: a job ended badly: {outcome}")

    def stream_work(self, name: str) -> Figure:
        work = WORKS[name]
        if name == "read-aged":
            self.fill()
            pieces = [self.stream[at:at + 64] for at in range(0, len(self.stream), 64)]
            for piece in random.Random(name).choices(pieces, k=2 * len(pieces)):
                self.client.write(piece, MIB, 16, self.version or 0)
        if name != "fill":
            self.fill()
        first = self.pace(name)
        if writing := name in ("fill", "overwrite"):
            self.version = int(name == "overwrite")
            self.client.write(self.stream, MIB, work.depth, self.version)
            self.stop()  # Until nothing is left to do.
        elif name == "scrub":
            self.weft("scrub")
            self.await_job()
        else:
            self.client.read(self.stream, MIB, work.depth, self.version or 0)
        span = Span(first, self.shelf.pace(0))
        if writing:
            self.start()
            self.check_stream()
        return Figure(name, self.stream.stop / 1e6 / span.seconds, work.unit, span.shares())

    def time_job(self, name: str, amount: float, verb: str, *words: str | int) -> Span:
        """The middle of a job that will write about `amount` bytes to the data areas."""
        before = self.pace(name)
        self.weft(verb, *words)
        span = Span(*(self.shelf.await_written(before, share * amount) for share in MIDDLE))
        self.shelf.pace(0)
        if span.gain("written") < amount / 2:
            raise SystemExit(f"bench: the {name} was too short to time; try a larger --stream or --slower")
        self.await_job()
        self.check_stream()
        return span

    def held_by_lost(self) -> float:
        """Fills the stream, and returns what the member to be lost holds of it."""
        before = self.shelf.look().disks[LOST]["written"]
        self.fill()
        return self.shelf.look().disks[LOST]["written"] - before

    def restore(self, name: str) -> Figure:
        held = self.held_by_lost()
        if name != "replace-working":
            self.weft("fail", LOST)
        if name == "replace-spared":
            self.weft("rebuild")
            self.await_job()
        if name == "rebuild":
            span = self.time_job(name, held, "rebuild")
        else:
            span = self.time_job(name, held, "replace", LOST, self.shelf.uris[-1])
        return Figure(name, span.written_rate(), WORKS[name].unit, span.shares())

    def migrate(self) -> Figure:
        self.fill()
        flags = self.trial.migrate or ["--width", str(self.status()["geometry"]["width"] + 1)]
        after = json.loads(self.weft("migrate", *flags, "--dry-run", "--json"))["after"]
        width = after["geometry"]["width"]
        data_share = (width - after["failures_tolerated"]) / width
        span = self.time_job("migrate", self.stream.stop / data_share, "migrate", *flags)
        return Figure("migrate", span.written_rate() * data_share, WORKS["migrate"].unit, span.shares())

    def scatter(self, count: int, size: int, whole_lanes: bool) -> list[int]:
        """Writes at random places of the whole array, and leaves the caches as steady use of a full one would.

        With `whole_lanes`, the blocks that share their parity are written too, so that they have to be read.
        """
        status, chance = self.status(), random.Random(count)
        strip, strips = status["geometry"]["strip"], status["geometry"]["width"] - status["failures_tolerated"]
        stripe = strip * strips
        apart = -(-2 * MIB // stripe)
        numbers = chance.sample(range(self.stream.stop // stripe + 1, self.client.size // stripe - apart, apart), count + 3000)
        places = [number * stripe + chance.randrange(strips) * strip for number in numbers]
        places, others = places[:count], places[count:]
        lanes = (number * stripe + index * strip for number in numbers[:count] for index in range(strips))
        self.client.write(lanes if whole_lanes else places, size, 64 if size == BLOCK else 16)
        self.client.write(others, BLOCK, 64)
        self.restart()
        self.shelf.await_quiet()  # Weft loads its index after a start.
        self.client.read(others, BLOCK, 64)
        return places

    def random_work(self, name: str) -> Figure:
        work, writing = WORKS[name], "write" in name
        places = self.scatter(work.count, work.size, writing)
        first = self.pace(name)
        if writing:
            self.client.write(places, work.size, work.depth, 1, flush_each=name == "sync-write")
        else:
            self.client.read(places, work.size, work.depth)
        if name == "random-write":
            self.stop()
        span = Span(first, self.shelf.pace(0))
        if name == "random-write":
            self.start()
        if writing:
            self.client.read(places, work.size, 64, 1)
        return Figure(name, work.count / span.seconds, work.unit, span.shares())

    def rebuild_under_load(self, name: str) -> Iterator[Figure]:
        work, held = WORKS[name], self.held_by_lost()
        places = self.scatter(3 * work.count, work.size, True)
        self.weft("fail", LOST)
        marks: list[tuple[Look, int]] = []

        def marked(offsets: list[int], before: Look) -> Iterator[int]:
            """Marks the reads once they are steady, until they or the middle of the rebuild are over."""
            for sent, offset in enumerate(offsets):
                if sent >= 4 * work.depth and sent % 16 == 0:
                    marks.append((self.shelf.look(), sent))
                    if Span(before, marks[-1][0]).gain("written") > MIDDLE[1] * held:
                        return
                yield offset

        for title, offsets in (("degraded-read", places[:work.count]), ("rebuilding-read", places[work.count:])):
            marks.clear()
            before = self.pace(name)
            if title == "rebuilding-read":
                self.weft("rebuild")
            self.client.read(marked(offsets, before), work.size, work.depth)
            if len(marks) < 10:
                raise SystemExit("bench: the rebuild ended before the reads were steady; try a larger --stream")
            (first, sent_first), (last, sent_last) = marks[int(MIDDLE[0] * len(marks))], marks[-1]
            span = Span(first, last)
            yield Figure(title, (sent_last - sent_first) / span.seconds, EACH, span.shares())
        self.shelf.pace(0)
        yield Figure(name, span.written_rate() if span.gain("written") else 0, work.unit)

    def measure(self, name: str) -> Iterator[Figure]:
        if name in STREAMS:
            yield self.stream_work(name)
        elif name == "migrate":
            yield self.migrate()
        elif name == "rebuild-under-load":
            yield from self.rebuild_under_load(name)
        else:
            yield self.random_work(name) if WORKS[name].count else self.restore(name)


def measure_weft(rig: Rig, trial: Trial) -> Iterator[Figure]:
    groups = [[name for name in trial.works if name in STREAMS], *([name] for name in trial.works if name not in STREAMS)]
    for names in filter(None, groups):
        with rig.folder() as folder, serve_shelf(folder, trial.members + 1, trial.disk) as shelf:
            array = Array(rig, shelf, trial, names[0])
            with array.running:
                array.start()
                try:
                    for name in names:
                        yield from array.measure(name)
                finally:
                    array.daemon.kill()  # Nothing is kept, and a job may have hours to go.
