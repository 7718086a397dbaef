"""Runs the real weft and weftd on files in a folder of the test's own, and reports in TAP.

A test file defines SystemTest classes and ends with main(). Meson sets WEFT and WEFTD; by hand:

    WEFT=build/tools/weft WEFTD=build/daemon/weftd python3 tests/system/data_test.py [Class.test_name]
"""

import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path
from typing import Any, Callable, Iterator, Sequence

import nbd as nbd  # type: ignore[import]  # The alias lets tests import it from here.

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
WEFT = os.path.abspath(os.environ["WEFT"])
WEFTD = os.path.abspath(os.environ["WEFTD"])
TOP = Path(__file__).resolve().parents[2]
PATIENCE = 120.0  # Seconds. Only a test that fails waits this long.

Word = str | int | Path
Outcome = subprocess.CompletedProcess[str]
Process = subprocess.Popen[bytes]


def wait_until(what: str, condition: Callable[[], object]) -> None:
    start = time.monotonic()
    while not condition():
        waited = time.monotonic() - start
        if waited > PATIENCE:
            raise AssertionError(f"gave up waiting until {what}")
        time.sleep(min(0.002 + waited / 10, 0.25))


def await_serving(daemon: Process, log: Path, since: int = 0) -> None:
    """Or its end. That line comes after the sockets, the saved files and all earlier lines."""
    wait_until("weftd serves", lambda: b"weftd: serving " in log.read_bytes()[since:]
               or daemon.poll() is not None)


def noise(size: int, seed: int = 1) -> bytes:
    source, most = random.Random(seed), 128 * MIB  # randbytes overflows at 256 MiB.
    return b"".join(source.randbytes(min(most, size - start)) for start in range(0, size, most))


def overwrite(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def copy_sparse(sources: Sequence[Path], target: Path) -> None:
    subprocess.run(["cp", *sources, target], check=True)


class SystemTest(unittest.TestCase):
    """Each test has its own folder, runtime folder and settings, and no disk to scan."""

    def setUp(self) -> None:
        memory = "/dev/shm" if shutil.disk_usage("/dev/shm").free > 2 * GIB else None
        self.folder = Path(tempfile.mkdtemp(prefix="weft-", dir=memory))
        self.addCleanup(shutil.rmtree, self.folder)
        self.runtime = self.folder / "run"
        self.config = self.folder / "etc"
        self.env = {
            **{name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
            "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin",
            "WEFT_RUNTIME_DIR": str(self.runtime),
            "WEFT_CONFIG_DIR": str(self.config),
            "WEFT_DEVICES": "",
        }
        self.addCleanup(self.stop_background_daemons)

    def stop_background_daemons(self) -> None:
        for socket in self.runtime.glob("*.ctl"):
            self.weft("stop", socket.stem, status=None)

    def run_program(self, *words: Word, status: int | None = 0) -> Outcome:
        """Runs it in the test's folder, and checks its exit status unless that is None."""
        outcome = subprocess.run(
            [str(word) for word in words], cwd=self.folder, env=self.env, timeout=PATIENCE,
            stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
        said = f"{outcome.args}\n{outcome.stdout}{outcome.stderr}"
        self.assertGreaterEqual(outcome.returncode, 0, said)
        if status is not None:
            self.assertEqual(outcome.returncode, status, said)
        return outcome

    def spawn(self, *words: Word, log: Path, env: dict[str, str] | None = None) -> Process:
        """Starts it in the background. It is killed at the end of the test."""
        with log.open("ab") as output:
            process = subprocess.Popen(
                [str(word) for word in words], cwd=self.folder, env={**self.env, **(env or {})},
                stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def weft(self, *words: Word, status: int | None = 0) -> Outcome:
        return self.run_program(WEFT, *words, status=status)

    def weft_json(self, *words: Word, status: int | None = 0) -> Any:
        return json.loads(self.weft(*words, "--json", status=status).stdout)

    def refused(self, *words: Word, saying: str, status: int = 1, program: str = WEFT) -> None:
        """The command must fail with one line that matches the pattern `saying`."""
        outcome = self.run_program(program, *words, status=status)
        self.assertEqual(len(outcome.stderr.splitlines()), 1, outcome.stderr)
        self.assertRegex(outcome.stderr, saying)

    def expect_no_other_signature(self, member: Word) -> None:
        """None but the protective MBR that a label has."""
        found = self.run_program("wipefs", "--noheadings", "--output=TYPE", member).stdout
        self.assertEqual(found.split(), ["PMBR"])

    def hard_disks(self, count: int, size: int = 8 * 10**12) -> list[str]:
        """Exports that say that they rotate."""
        for slot in range(count):
            with (self.folder / f"disk{slot}").open("wb") as file:
                file.truncate(size)
        disk = f'{self.folder}/disk"$2"'
        self.spawn("nbdkit", "-f", "-U", "server", "-P", "pid", "eval", 'open=printf %s "$3"',
                   f"get_size=echo {size}", "is_rotational=exit 0", "flush=exit 0",
                   "thread_model=echo parallel",
                   f"pread=dd if={disk} bs=1M skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none",
                   f"pwrite=dd of={disk} bs=1M seek=$4 oflag=seek_bytes conv=notrunc status=none",
                   log=self.folder / "nbdkit.log")
        wait_until("nbdkit listens", (self.folder / "pid").exists)
        return [f"nbd+unix:///{slot}?socket={self.folder / 'server'}" for slot in range(count)]

    def create(self, count: int, *flags: Word, name: str = "tank", size: str = "32M") -> "Array":
        """Makes an array on new files, with a small cache so that data reaches them."""
        array = Array(self, name, [self.folder / f"{name}{slot}" for slot in range(count)])
        self.weft("create", name, *array.members, "--member-size", size, *flags)
        array.do("set", "cache-size=4M")
        return array


class Array:
    """An array, and the weftd that serves it in the foreground."""

    def __init__(self, test: SystemTest, name: str, members: Sequence[Word]) -> None:
        self.test = test
        self.name = name
        self.members = [Path(str(member)) for member in members]
        self.socket = test.runtime / f"{name}.nbd"
        self.uri = f"nbd+unix:///{name}?socket={self.socket}"
        self.config = test.config / f"{name}.toml"
        self.log = test.folder / f"{name}.log"
        self.daemon: Process | None = None

    def start(self, *words: Word, env: dict[str, str] | None = None) -> "Array":
        logged = self.log.stat().st_size if self.log.exists() else 0
        daemon = self.daemon = self.test.spawn(WEFTD, self.name, *words, log=self.log, env=env)
        self.test.addCleanup(lambda: self.stop() if self.daemon is daemon else None)
        await_serving(daemon, self.log, logged)
        if daemon.returncode is not None:
            self.end(signal.SIGTERM, None)
        return self

    def end(self, number: int, expected: int | None) -> None:
        assert self.daemon
        daemon, self.daemon = self.daemon, None
        daemon.send_signal(number)
        self.test.assertEqual(daemon.wait(PATIENCE), expected, self.log.read_text()[-8000:])

    def stop(self) -> None:
        self.end(signal.SIGTERM, 0)

    def kill(self) -> None:
        self.end(signal.SIGKILL, -signal.SIGKILL)

    def do(self, command: str, *words: Word, status: int | None = 0) -> Outcome:
        return self.test.weft(command, self.name, *words, status=status)

    def status(self) -> Any:
        return self.test.weft_json("status", self.name, status=None)

    def settle(self) -> Any:
        """Waits for the jobs to succeed, and gives the status."""
        return self.test.weft_json("wait", self.name)

    def await_progress(self) -> None:
        """The caller must have set a job-rate at which the job lasts for minutes."""
        wait_until("the job has begun", lambda: self.status()["job"]["done_bytes"] > 0)

    def events(self) -> list[str]:
        return [event["kind"] for event in self.test.weft_json("events", self.name)]

    @contextlib.contextmanager
    def connect(self, uri: str | None = None) -> Iterator[Any]:
        handle = nbd.NBD()
        handle.set_uri_allow_local_file(True)
        handle.connect_uri(uri or self.uri)
        try:
            yield handle
        finally:
            with contextlib.suppress(nbd.Error):
                handle.shutdown()

    def write(self, data: bytes, offset: int = 0, flush: bool = True) -> None:
        with self.connect() as handle:
            for start in range(0, len(data), 4 * MIB):
                handle.pwrite(data[start:start + 4 * MIB], offset + start)
            if flush:
                handle.flush()

    def read(self, size: int, offset: int = 0) -> bytes:
        with self.connect() as handle:
            return b"".join(handle.pread(min(4 * MIB, size - start), offset + start)
                            for start in range(0, size, 4 * MIB))

    def expect(self, data: bytes | bytearray, offset: int = 0) -> None:
        found = self.read(len(data), offset)
        if found != data:
            first = next(i for i, (a, b) in enumerate(zip(found, data)) if a != b)
            self.test.fail(f"{self.name} has a wrong byte at {offset + first}")

    def fill(self, size: int | None = None, seed: int = 1) -> bytes:
        """Writes noise from the start, by default to the end, and returns it."""
        data = noise(size or self.status()["size"], seed)
        self.write(data)
        return data

    def fio(self, *options: str) -> list[str]:
        """The command for random writes at depth 32, which fio reads back and verifies."""
        return ["fio", "--name=weft", "--ioengine=nbd", f"--uri={self.uri}", "--rw=randwrite",
                "--bsrange=512-128k", "--iodepth=32", "--verify=crc32c", "--verify_fatal=1",
                "--verify_state_save=0", "--thread", *options]

    @contextlib.contextmanager
    def under_load(self, *options: str) -> Iterator[None]:
        """Keeps fio writing and verifying from before the block until after it."""
        log = self.test.folder / "fio.log"
        done = self.test.folder / "fio.done"
        done.unlink(missing_ok=True)
        written = self.status()["traffic"]["bytes_written"]
        rounds = 'n=0; until [ -e "$0" ]; do "$@" --randseed=$((n += 1)) || exit; done'
        load = self.test.spawn("sh", "-c", rounds, done, *self.fio(*options), log=log)
        try:
            wait_until("fio writes", lambda: load.poll() is not None
                       or self.status()["traffic"]["bytes_written"] > written)
            yield
        finally:
            done.touch()
            load.wait(PATIENCE)
        self.test.assertEqual(load.returncode, 0, log.read_text()[-4000:])


def cases_in(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for item in suite:
        yield from cases_in(item) if isinstance(item, unittest.TestSuite) else [item]


def main() -> None:
    loader, module = unittest.defaultTestLoader, sys.modules["__main__"]
    cases = list(cases_in(loader.loadTestsFromNames(sys.argv[1:], module) if sys.argv[1:]
                          else loader.loadTestsFromModule(module)))
    print(f"1..{len(cases)}")
    failed = False
    for number, case in enumerate(cases, 1):
        result = unittest.TestResult()
        start = time.monotonic()
        case.run(result)
        name = f"{number} {case.id().removeprefix('__main__.')} ({time.monotonic() - start:.1f} s)"
        skip = "".join(f" # SKIP {reason}" for _, reason in result.skipped)
        print(f"ok {name}{skip}" if result.wasSuccessful() else f"not ok {name}", flush=True)
        for part, trace in result.errors + result.failures:
            print(part, trace, sep="\n", file=sys.stderr, flush=True)
        failed |= not result.wasSuccessful()
    sys.exit(failed)
