"""An NBD client that writes a known pattern, and checks all that it reads."""

import random
import time
from pathlib import Path
from typing import Iterable

import nbd  # type: ignore[import]

from rig import KIB, MIB, PATIENCE

BLOCK = 4 * KIB
PERIOD = 2039  # Blocks. It is prime, so the strips of a stripe differ.
# Each block is one byte repeated, which the shelf stores cheaply. Zeros, or equal blocks whose
# parity is zero, would flatter Weft, since it neither stores nor reads them.
PATTERN = b"".join(bytes([byte]) * BLOCK for byte in random.Random(1).choices(range(1, 256), k=PERIOD))
PATTERN += PATTERN[:MIB]


def pattern_at(offset: int, version: int) -> int:
    return (offset // BLOCK + 101 * version) % PERIOD * BLOCK


class CheckedClient:
    def __init__(self, socket: Path) -> None:
        self.handle = nbd.NBD()
        self.handle.connect_unix(str(socket))
        self.size: int = self.handle.get_size()

    def finished(self, cookies: Iterable[int]) -> list[int]:
        """Waits for at least one of the commands. An error of any is raised."""
        deadline = time.monotonic() + PATIENCE
        while not (done := [cookie for cookie in cookies if self.handle.aio_command_completed(cookie)]):
            if time.monotonic() > deadline:
                raise SystemExit(f"bench: the array has answered nothing for {PATIENCE} s")
            self.handle.poll(1000)
        return done

    def flush(self) -> None:
        self.finished([self.handle.aio_flush()])

    def write(self, offsets: Iterable[int], size: int, depth: int, version: int = 0, flush_each: bool = False) -> None:
        waiting: set[int] = set()
        for offset in offsets:
            start = pattern_at(offset, version)
            waiting.add(self.handle.aio_pwrite(memoryview(PATTERN)[start:start + size], offset))
            if len(waiting) == depth:
                waiting.difference_update(self.finished(waiting))
            if flush_each:
                self.flush()
        while waiting:
            waiting.difference_update(self.finished(waiting))
        self.flush()

    def read(self, offsets: Iterable[int], size: int, depth: int, version: int = 0) -> None:
        free = [bytearray(size) for _ in range(depth)]
        waiting: dict[int, tuple[int, bytearray]] = {}

        def check_some() -> None:
            for cookie in self.finished(waiting):
                offset, contents = waiting.pop(cookie)
                if not PATTERN.startswith(contents, pattern_at(offset, version)):
                    raise SystemExit(f"bench: the read at {offset} returned what was not written there")
                free.append(contents)

        for offset in offsets:
            contents = free.pop()
            waiting[self.handle.aio_pread(contents, offset)] = (offset, contents)
            if not free:
                check_some()
        while waiting:
            check_some()

    def close(self) -> None:
        self.handle.shutdown()
