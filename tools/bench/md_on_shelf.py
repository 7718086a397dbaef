"""md's side of the comparison on modelled disks. It runs in the guest."""

import os
import shlex
import subprocess
import sys
from typing import Iterator

from modelled_shelf import Look, Span, serve_shelf
from rig import TOP, Rig
from works import EACH, WORKS, Figure, Trial

SCRIPT = TOP / "tools/bench/md_guest.sh"
JOB_SECONDS = 1.5  # Modelled, for which a job is watched on 13 hard disks. md works in bursts of a twentieth of that.
LEAST_SYNC_SPEED = 1000  # KiB/s: md's default, to which a rebuild slows down for clients.


def guest_command(trial: Trial, name: str) -> str:
    work, slowdown = WORKS[name], trial.slowdown(name, md=True)
    if name in ("scrub", "rebuild"):
        return f"{name} {max(round(JOB_SECONDS * work.md_slowdown * trial.slower), 4)}"
    if name == "rebuild-under-load":
        return f"rebuild_under_load {max(round(LEAST_SYNC_SPEED / slowdown), 1)} {work.size} {work.depth}"
    pattern = ("rand" if work.count else "") + ("read" if "read" in name else "write")
    count = work.count or trial.stream_bytes(name) // work.size // 3  # Emulation is slow, and md is soon steady.
    return f"requests {name} {pattern} {work.size} {work.depth} {count} --fsync={int(name == 'sync-write')}"


def measure_md(rig: Rig, trial: Trial) -> Iterator[Figure]:
    names = [name for name in trial.works if WORKS[name].md_slowdown]
    if not names:
        return
    lines = [f". {shlex.quote(str(SCRIPT))}"]
    lines += [f"make_md; pace {trial.slowdown(name, md=True)}; {guest_command(trial, name)}" for name in names]
    limit = 600 * len(names) * max(trial.slower, 1) * max(trial.members / 13, 1)
    with rig.folder() as folder, serve_shelf(folder, trial.members, trial.disk) as shelf:
        exports = [word for uri in shelf.uris for word in ("--export", uri)]
        boot = [str(TOP / "tests/guest/boot"), *exports, "--memory", "2G", "--timeout", f"{limit:.0f}",
                "--share", str(SCRIPT.parent), "\n".join([*lines, "pace 0"])]
        slowdown, busy = 0.0, {}
        marks: list[Look] = []
        with subprocess.Popen(boot, env={"WEFT_GUEST_CPUS": "1", **os.environ}, text=True, stdout=subprocess.PIPE) as guest:
            try:
                for line in guest.stdout or ():
                    match line.split():
                        case ["pace", number]:
                            shelf.pace(slowdown := float(number))
                        case ["mark"]:
                            marks.append(shelf.look())
                        case ["busy", number]:
                            busy = {"guest's processor": float(number)}
                        case ["job", name]:
                            yield job_figure(name, Span(*marks[-2:]), busy)
                        case ["rate", name, number] if name in WORKS and not WORKS[name].count:
                            yield Figure(name, float(number) * slowdown * WORKS[name].size / 1e6, WORKS[name].unit, busy)
                        case ["rate", name, number]:
                            yield Figure(name, float(number) * slowdown, EACH, busy)
                        case _:
                            print(line, end="", file=sys.stderr)
                guest.wait()
            finally:
                guest.terminate()
        if guest.returncode != 0:
            raise SystemExit(f"bench: the guest ended with status {guest.returncode}")


def job_figure(name: str, span: Span, busy: dict[str, float]) -> Figure:
    if name == "scrub":
        width = len(span.last.disks) - 1
        value = span.gain("read") * (width - 2) / width / 1e6 / span.seconds
    else:
        value = span.written_rate() if span.gain("written") else 0
    return Figure(name, value, WORKS[name].unit, span.shares() | busy)
