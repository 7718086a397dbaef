"""What the benchmark's parts share: the programs, scratch folders and the table of results."""

import contextlib
import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from socket import AF_UNIX, socket as Socket
from typing import Any, Iterator

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
TOP = Path(__file__).resolve().parents[2]
BUILD = TOP / "build"
PATIENCE = 120  # Seconds, for anything that shows no progress.
Word = str | int | float | Path


@dataclass
class Measure:
    """One row: Weft's samples, and its peer's from the same rounds."""

    unit: str
    peer_name: str
    weft: list[float] = field(default_factory=list)
    peer: list[float] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        ratios = [ours / theirs for ours, theirs in zip(self.weft, self.peer)]
        weft, peer = statistics.median(self.weft), statistics.median(self.peer)
        return {"unit": self.unit, "weft": weft, "peer_name": self.peer_name, "peer": peer, "ratio": weft / peer,
                "ratio_least": min(ratios), "ratio_most": max(ratios), "rounds": len(ratios)}


@dataclass
class Programs:
    weft: Path
    weftd: Path
    load: Path

    @staticmethod
    def within(folder: Path) -> "Programs":
        """Those of a build folder, or of a folder that holds them side by side."""
        paths = [folder.resolve() / path for path in ("tools/weft", "daemon/weftd", "tools/bench/weft-load")]
        built = (folder / "build.ninja").exists()
        return Programs(*(path if built else folder.resolve() / path.name for path in paths))


@dataclass
class Rig:
    programs: Programs
    disk: Path = Path("/var/tmp")  # A folder on a real disk.
    rounds: int = 1
    seconds: float = 1
    results: dict[str, Measure] = field(default_factory=dict)
    env: dict[str, str] = field(default_factory=lambda: dict(os.environ))

    def record(self, name: str, unit: str, weft: float, peer_name: str, peer: float) -> None:
        measure = self.results.setdefault(name, Measure(unit, peer_name))
        measure.weft.append(weft)
        measure.peer.append(peer)

    def print_row(self, title: str) -> None:
        row = self.results[title].summary()
        print(f"{title:54} {row['weft']:10.5g} {row['unit']:6} {row['peer_name']:>15} {row['peer']:10.5g}"
              f"  ratio {row['ratio']:.3f} ({row['ratio_least']:.2f} to {row['ratio_most']:.2f})", flush=True)

    def save(self, file: Path) -> None:
        file.write_text(json.dumps({title: m.summary() for title, m in self.results.items()}, indent=2) + "\n")

    @contextlib.contextmanager
    def folder(self, on_disk: bool = False) -> Iterator[Path]:
        """A scratch folder, in memory unless `on_disk`. Weft's own folders are always in memory."""
        memory = Path(tempfile.mkdtemp(prefix="weft-", dir="/dev/shm"))
        path = Path(tempfile.mkdtemp(prefix="weft-", dir=self.disk)) if on_disk else memory
        self.env.update(WEFT_RUNTIME_DIR=f"{memory}/run", WEFT_CONFIG_DIR=f"{memory}/etc", WEFT_DEVICES="")
        try:
            yield path
        finally:
            for made in {path, memory}:
                shutil.rmtree(made)

    def run(self, *words: Word, allowed: tuple[int, ...] = (0,), timeout: float = 1900) -> str:
        try:
            done = subprocess.run([str(word) for word in words], env=self.env, text=True,
                                  stdout=subprocess.PIPE, check=False, timeout=timeout)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise SystemExit(f"bench: {error}") from error
        if done.returncode not in allowed:
            raise SystemExit(f"bench: {words[0]} ended with status {done.returncode}\n{done.stdout}")
        return done.stdout

    def weft(self, *words: Word) -> str:
        return self.run(self.programs.weft, *words, allowed=(0, 3), timeout=5 * PATIENCE)

    def load(self, members: list[Path], keys: str, *phases: str) -> list[dict[str, float]]:
        output = self.run(self.programs.load, *keys.split(), *members, "--", *phases)
        return [json.loads(line) for line in output.splitlines()]

    def fio(self, pattern: str, size: str, depth: int, *options: str, timed: bool = True) -> Any:
        """The results for the pattern's direction."""
        limit = [f"--runtime={self.seconds * 1000:.0f}ms", "--time_based"] if timed else []
        output = self.run("fio", "--name=bench", "--output-format=json", f"--rw={pattern}", f"--bs={size}",
                          f"--iodepth={depth}", "--norandommap", "--randrepeat=0", *limit, *options)
        return json.loads(output[output.index("{"):])["jobs"][0]["read" if "read" in pattern else "write"]

    @contextlib.contextmanager
    def server(self, socket: Path, *words: Word) -> Iterator["subprocess.Popen[bytes]"]:
        """Runs a server until the block ends, which begins when its socket listens."""
        socket.unlink(missing_ok=True)
        with subprocess.Popen([str(word) for word in words], env=self.env, stderr=subprocess.DEVNULL) as process:
            try:
                deadline = time.monotonic() + PATIENCE
                while not listens(socket):
                    if process.poll() is not None or time.monotonic() > deadline:
                        raise SystemExit(f"bench: {words[0]} did not start")
                    time.sleep(0.001)
                yield process
            finally:
                process.terminate()
                try:
                    process.wait(PATIENCE)
                except subprocess.TimeoutExpired:
                    process.kill()
                    raise SystemExit(f"bench: {words[0]} did not stop") from None

    def socket(self, name: str) -> Path:
        return Path(self.env["WEFT_RUNTIME_DIR"]) / f"{name}.nbd"

    def weftd(self, name: str, *words: Word) -> "contextlib.AbstractContextManager[subprocess.Popen[bytes]]":
        return self.server(self.socket(name), self.programs.weftd, name, *words)


def clean_up_when_terminated() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("bench: terminated"))


def compile_programs(*paths: Path) -> None:
    """Brings those that lie in this tree's build folder up to date."""
    targets = [str(path.relative_to(BUILD)) for path in paths if path.is_relative_to(BUILD)]
    command = ["ninja", "-j", str(os.cpu_count()), "-C", str(BUILD), *targets]
    if targets and subprocess.run(command, stdout=sys.stderr, check=False).returncode != 0:
        raise SystemExit("bench: the build failed")


def rate(phase: dict[str, float]) -> float:
    """Requests a second, in a phase of weft-load."""
    return phase["requests"] / phase["seconds"]


def listens(path: Path) -> bool:
    with Socket(AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def sparse_files(folder: Path, count: int, size: int) -> list[Path]:
    paths = [folder / f"member{index}" for index in range(count)]
    for path in paths:
        with path.open("wb") as file:
            file.truncate(size)
    return paths


def over_nbd(socket: Path) -> list[str]:
    return ["--ioengine=nbd", f"--uri=nbd+unix:///?socket={socket}"]


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_memory(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
