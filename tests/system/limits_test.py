"""Arrays at their limits: very wide, on slow links, and slow to start."""

import contextlib
import fcntl
import os
import random
import re
import socket
import sys
import threading
import time
import unittest
from pathlib import Path

from harness import (KIB, MIB, WEFT, WEFTD, Array, Process, SystemTest, Word, await_serving, main,
                     noise, wait_until)

ALLOWANCE = 64 * MIB  # Beyond the cache.
HEARTBEAT = MIB - 4 * KIB
# A child's peak starts at its parent's, so the parent must be small.
MEASURE = """import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_maxrss, file=sys.stderr)
sys.exit(os.waitstatus_to_exitcode(status))"""


class Exports(SystemTest):
    """One nbdkit, which exports every file of a folder."""

    def make_exports(self, count: int, via: str = "server") -> list[str]:
        self.disks = self.folder / "disks"
        self.disks.mkdir()
        for slot in range(count):
            with (self.disks / str(slot)).open("wb") as file:
                file.truncate(64 * MIB)
        return [f"nbd+unix:///{slot}?socket={self.folder / via}" for slot in range(count)]

    def serve(self) -> Process:
        for name in ("server", "pid"):
            (self.folder / name).unlink(missing_ok=True)
        server = self.spawn("nbdkit", "-f", "-t", 1, "-U", "server", "-P", "pid", "file",
                            f"dir={self.disks}", log=self.folder / "nbdkit.log")
        wait_until("nbdkit listens", (self.folder / "pid").exists)
        return server


@unittest.skipIf(re.search(rb"__[at]san_init", Path(WEFTD).read_bytes()),
                 "a sanitizer's own memory would be counted")
class Memory(Exports):
    def expect_small_daemon(self, array: Array) -> None:
        assert array.daemon
        memory = Path(f"/proc/{array.daemon.pid}/status").read_text()
        peak = int(re.findall(r"VmHWM:\s*(\d+)", memory)[0]) * KIB
        print(f"# weftd: {peak / MIB:.1f} MiB")
        self.assertLessEqual(peak, MIB + ALLOWANCE)

    def expect_small_command(self, *words: Word, status: int = 0) -> None:
        outcome = self.run_program(sys.executable, "-c", MEASURE, WEFT, *words, status=status)
        peak = int(outcome.stderr.split()[-1]) * KIB
        print(f"# weft {words[0]}: {peak / MIB:.1f} MiB")
        self.assertLessEqual(peak, ALLOWANCE, words[0])

    def expect_small(self, count: int, *flags: Word) -> None:
        array = self.create(count, *flags, size="1T").start("--set", "cache-size=1M")
        data = array.fill(MIB)
        self.expect_small_daemon(array)
        array.stop()
        self.expect_small_command("status", "tank", status=4)
        self.expect_small_command("scan", "--json", *array.members)
        array.start().expect(data)
        array.stop()
        self.expect_small_command("destroy", "tank", "--force")

    def test_the_most_members(self) -> None:
        self.expect_small(255)

    def test_a_large_layout(self) -> None:
        self.expect_small(60, "--layout", "datum", "--width", 4)

    def test_a_large_matrix(self) -> None:
        dice = random.Random(1)
        rows = [[int(column == row) for column in range(128)]
                + [dice.randrange(1, 256) for _ in range(896)] for row in range(128)]
        (self.folder / "matrix").write_text(
            "elements 128\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows))
        self.expect_small(255, "--code", "file:matrix")

    def test_looking_for_members_and_reopening(self) -> None:
        uris = self.make_exports(255)
        server = self.serve()
        self.weft("create", "tank", *uris)
        array = Array(self, "tank", uris).start("--set", "cache-size=1M")
        data = array.fill(8 * MIB)
        server.kill()
        server.wait()
        with array.connect() as handle:
            handle.aio_pwrite(data[:4 * KIB], 0)
            handle.aio_flush()
            wait_until("it is suspended", lambda: handle.poll(0) >= 0 and array.status()["trouble"])
            self.serve()
            wait_until("it has resumed", lambda: "resumed" in array.events())
        array.expect(data)
        self.expect_small_daemon(array)
        array.stop()


class SlowLinks(Exports):
    rate = 0  # Bytes a second, for each connection and direction; 0 for no limit.

    def carry(self, source: socket.socket, target: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(16 * KIB):
                target.sendall(data)
                time.sleep(len(data) / self.rate if self.rate else 0)
            target.shutdown(socket.SHUT_WR)

    def relay(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while True:
                ends = listener.accept()[0], socket.socket(socket.AF_UNIX)
                ends[1].connect(str(self.folder / "server"))
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self.carry, args=pair, daemon=True).start()

    def heartbeat(self) -> bytes:
        with (self.disks / "0").open("rb") as file:
            return os.pread(file.fileno(), 512, HEARTBEAT)

    def test_a_queue_longer_than_the_timeout_fails_nobody(self) -> None:
        uris = self.make_exports(2, via="link")
        self.serve()
        listener = socket.create_server(str(self.folder / "link"), family=socket.AF_UNIX)
        self.addCleanup(listener.close)
        threading.Thread(target=self.relay, args=(listener,), daemon=True).start()
        self.weft("create", "tank", *uris)
        array = Array(self, "tank", uris).start("--set", "member-timeout=4s")
        data = noise(6 * MIB)
        beats = set()
        with array.connect() as handle:
            self.rate = 512 * KIB
            try:
                handle.pwrite(data, 0)
                flush = handle.aio_flush()
                while not handle.aio_command_completed(flush):
                    beats.add(self.heartbeat())
                    self.assertEqual(array.events(), ["started"])
                    handle.poll(200)
            finally:
                self.rate = 0
        self.assertEqual(array.events(), ["started"])
        self.assertGreater(len(beats), 3)
        array.stop()
        array.start().expect(data)


class Starting(SystemTest):
    def test_commands_work_while_the_files_are_being_saved(self) -> None:
        array = self.create(3)
        array.config.unlink()
        lock = os.open(self.config, os.O_RDONLY)
        fcntl.flock(lock, fcntl.LOCK_EX)  # As `weft set` does while it asks the daemon.
        try:
            array.daemon = self.spawn(WEFTD, "tank", *array.members, log=array.log)
            wait_until("clients are served", array.socket.exists)
            array.write(noise(MIB))
            array.do("status")
            array.do("scrub")
            self.assertNotIn("serving", array.log.read_text())
        finally:
            os.close(lock)
        array.do("set", "cache-size=8M")
        await_serving(array.daemon, array.log)
        self.assertIn(str(array.members[0]), array.config.read_text())
        array.stop()


if __name__ == "__main__":
    main()
