"""Servers that forget unflushed writes are killed with the daemon, and two stay away.

WEFT_ROUNDS and WEFT_SEED choose a longer or another run.
"""

import os
import random
import signal
import struct
import threading
from typing import Any

import nbd  # type: ignore[import]

from harness import MIB, Array, SystemTest, main, wait_until
from hosts import Server, create_on

SECTOR = 512
SECTORS = 16 * MIB // SECTOR
LANES = 8  # Requests in flight, each in its own part of the array.
ZEROS = 0  # The version of a sector that was never written, or was trimmed.


def contents(sector: int, version: int) -> bytes:
    return bytes(SECTOR) if version == ZEROS else struct.pack("<II", sector, version) * (SECTOR // 8)


class Model:
    """The versions that each sector may hold."""

    def __init__(self) -> None:
        self.flushed = [ZEROS] * SECTORS
        self.since: dict[int, list[int]] = {}  # Sent since then, oldest first.
        self.answered: dict[int, int] = {}  # How many of those were acknowledged.
        self.versions = 0

    def flush(self) -> None:
        for sector, versions in self.since.items():
            self.flushed[sector] = versions[-1]
        self.since, self.answered = {}, {}

    def allowed(self, sector: int, power_cut: bool) -> list[int]:
        history = [self.flushed[sector], *self.since.get(sector, [])]
        return history if power_cut else history[self.answered.get(sector, 0):]


def write_batch(client: Any, model: Model, chance: random.Random) -> None:
    """Raises nbd.Error if any of it is not acknowledged."""
    requests = []
    lane = SECTORS // LANES
    for start in range(0, SECTORS, lane):
        count = chance.randint(1, chance.choice([8, 8, 64, 1024]))
        first = start + chance.randint(0, lane - count)
        sectors = range(first, first + count)
        model.versions += 1
        version = ZEROS if chance.random() < 0.15 else model.versions
        for sector in sectors:
            model.since.setdefault(sector, []).append(version)
        if version == ZEROS:
            requests.append((client.aio_zero(count * SECTOR, first * SECTOR), sectors))
        else:
            data = bytearray().join(contents(sector, version) for sector in sectors)
            requests.append((client.aio_pwrite(data, first * SECTOR), sectors))
    for cookie, sectors in requests:
        while not client.aio_command_completed(cookie):
            client.poll(-1)
        for sector in sectors:
            model.answered[sector] = len(model.since[sector])


class PowerCuts(SystemTest):
    def write_until_killed(self, array: Array, servers: list[Server], model: Model,
                           chance: random.Random) -> None:
        assert array.daemon
        victims = [array.daemon, *(server.process for server in servers if server.process)]
        chance.shuffle(victims)
        killing = threading.Event()

        # All freeze first. A daemon that saw a server die would go on without it, and that server
        # would then be a third loss.
        def kill_all() -> None:
            killing.set()
            for victim in victims:
                victim.send_signal(signal.SIGSTOP)
            for victim in sorted(victims, key=lambda each: each is not array.daemon):
                victim.kill()

        with array.connect() as client:
            killer = threading.Timer(chance.uniform(0.01, 0.5), kill_all)
            killer.start()
            with self.assertRaises(nbd.Error):
                while True:
                    write_batch(client, model, chance)
                    if chance.random() < 0.3:
                        client.flush()
                        model.flush()
            self.assertTrue(killing.is_set(), array.log.read_text()[-4000:])
        killer.join()
        array.kill()
        for server in servers:
            server.kill()

    def verify(self, array: Array, model: Model, power_cut: bool) -> None:
        data = array.read(SECTORS * SECTOR)
        for sector in range(SECTORS):
            found = data[sector * SECTOR:(sector + 1) * SECTOR]
            version = struct.unpack_from("<I", found, 4)[0]
            allowed = model.allowed(sector, power_cut)
            if version not in allowed or found != contents(sector, version):
                self.fail(f"sector {sector} holds {found[:8].hex()}, not one of {allowed}")
            model.since[sector] = [version]
        array.write(b"")
        model.flush()

    def test_no_promise_breaks(self) -> None:
        servers = [Server(self, f"disk{slot}") for slot in range(6)]
        for server in servers:
            server.served = ["--filter=cache", *server.served, "cache=writeback",
                             "cache-min-block-size=4K"]
        array = create_on(self, servers, "--code", "raid6", "--spares", 0).start()
        chance = random.Random(int(os.environ.get("WEFT_SEED", 1)))
        model = Model()
        for number in range(int(os.environ.get("WEFT_ROUNDS", 4))):
            self.write_until_killed(array, servers, model, chance)
            # While the daemon's machine stays up, even unflushed writes must survive.
            power_cut = number % 2 == 0
            if power_cut:
                (self.runtime / "tank.mem").unlink()
            chance.shuffle(servers)
            for server in servers[2:]:
                server.start()
            self.verify(array.start(), model, power_cut)
            for server in servers[:2]:
                server.start()
            wait_until("all have caught up", lambda: array.status()["state"] == "healthy")
            array.settle()  # The status can say so a moment before the labels do.
        array.stop()


if __name__ == "__main__":
    main()
