"""Runs this build and another in turn. A ratio is this one's speed over the other's, so less than 1 is slower."""

import argparse
import time
from pathlib import Path
from typing import Callable, Iterator

from rig import BUILD, MIB, Programs, Rig, clean_up_when_terminated, compile_programs, over_nbd, rate, sparse_files

Rates = Iterator[tuple[str, float]]
# The title, and weft-load's and fio's pattern, size and depth.
PATTERNS = [("1M read", "read", "1M", 8), ("4K random read", "randread", "4K", 32), ("1M overwrite", "write", "1M", 8),
            ("4K random write", "randwrite", "4K", 32), ("4K write and flush", "syncwrite", "4K", 1)]


def through_library(rig: Rig, on_disk: bool) -> Rates:
    phases = [f"{pattern}:{size}:{depth}:{rig.seconds}s" for _, pattern, size, depth in PATTERNS]
    with rig.folder(on_disk) as folder:
        # The first reads of a page of tmpfs cost more than later ones.
        fill, _, *seen = rig.load(sparse_files(folder, 7, 256 * MIB), "span=512M", "write:1M:8:all", "read:1M:8:all",
                                  *phases, "fail", phases[0])
    titles = ["1M fill", *(title for title, *_ in PATTERNS), "1M read, degraded"]
    return zip(titles, map(rate, [fill, *seen]))


def memory(rig: Rig) -> Rates:
    """The library, on 7 files in tmpfs."""
    return through_library(rig, on_disk=False)


def disk(rig: Rig) -> Rates:
    """The library, on 7 files in the folder that --disk names."""
    return through_library(rig, on_disk=True)


def nbd(rig: Rig) -> Rates:
    """The daemon under fio, on 7 files in tmpfs; then its jobs."""
    with rig.folder() as folder:
        rig.weft("create", "bench", *sparse_files(folder, 7, 256 * MIB))
        with rig.weftd("bench", "--set", "auto-rebuild=off"):
            client = ["--size=512M", "--end_fsync=1", *over_nbd(rig.socket("bench"))]
            yield "1M fill", rig.fio("write", "1M", 8, *client, timed=False)["iops"]
            for title, pattern, size, depth in PATTERNS:
                flush = f"--fsync={int(pattern == 'syncwrite')}"
                yield title, rig.fio(pattern.replace("sync", "rand"), size, depth, flush, *client)["iops"]
            for job in ("scrub", "rebuild"):
                if job == "rebuild":
                    rig.weft("fail", "bench", 1)
                start = time.monotonic()
                rig.weft(job, "bench")
                rig.weft("wait", "bench")
                yield job, 1 / (time.monotonic() - start)


PARTS: dict[str, Callable[[Rig], Rates]] = {part.__name__: part for part in (memory, disk, nbd)}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="tools/bench/run against", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="parts:\n" + "\n".join(f"  {name:7} {part.__doc__}" for name, part in PARTS.items()))
    parser.add_argument("other", type=Path, metavar="FOLDER", help="a build folder, or one with weft, weftd and weft-load")
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--programs", type=Path, default=BUILD, metavar="FOLDER", help="in place of this build")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"), help="a folder on a real disk")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--seconds", type=float, default=0.5, help="for each sample")
    parser.add_argument("--json", type=Path, help="also write the results here")
    options = parser.parse_intermixed_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; there are: {', '.join(PARTS)}")

    ours, other = rigs = [Rig(Programs.within(folder), options.disk, options.rounds, options.seconds)
                          for folder in (options.programs, options.other)]
    compile_programs(*(path for rig in rigs for path in vars(rig.programs).values()))
    for name in options.parts or PARTS:
        known = set(ours.results)
        for number in range(options.rounds):
            # They take turns to go first.
            seen = {rig is ours: dict(PARTS[name](rig)) for rig in ((ours, other) if number % 2 else (other, ours))}
            for title, value in seen[True].items():
                ours.record(f"{name}: {title}", "/s", value, "other", seen[False][title])
        for title in ours.results:
            if title not in known:
                ours.print_row(title)
    if options.json:
        ours.save(options.json)


if __name__ == "__main__":
    clean_up_when_terminated()
    main()
