"""Measures Weft beside its peers, in turn and in one run, and prints medians, spread and ratios."""

import argparse
import contextlib
import json
import shlex
import sys
import time
from pathlib import Path
from typing import Callable

from rig import BUILD, GIB, MIB, TOP, Programs, Rig, clean_up_when_terminated, compile_programs, cpu_seconds, over_nbd, peak_memory, rate, sparse_files


def library(rig: Rig) -> None:
    """The library alone on O_DIRECT members, against fio on the same files."""
    time_limit = f"{rig.seconds}s"
    with rig.folder(on_disk=True) as folder:
        members = sparse_files(folder, 7, 256 * MIB)
        bare = ["--ioengine=io_uring", "--direct=1", "--filename=" + ":".join(map(str, members))]
        rig.fio("write", "1M", 8, *bare, timed=False)
        for _ in range(rig.rounds):
            fill, reads, syncs = "write:1M:8:all", f"randread:4K:32:{time_limit}", f"syncwrite:4K:1:{time_limit}"
            _, cached, synced = rig.load(members, "cache-size=32M", fill, reads, syncs)
            rig.record("library: 4K random read, depth 32", "IOPS", rate(cached),
                       "fio", rig.fio("randread", "4K", 32, *bare)["iops"])
            rig.record("library: 4K write and flush", "us", 1e6 / rate(synced),
                       "fio, one file", 1e6 / rig.fio("randwrite", "4K", 1, *bare, "--fdatasync=1")["iops"])
            writes = f"randwrite:4K:32:{time_limit}"
            _, read, written = rig.load(members, "cache-size=1M", fill, reads, writes)
            _, roomy = rig.load(members, "cache-size=32M", fill, writes)
            rig.record("library: 4K random read, table 20 times its cache", "IOPS", rate(read), "table cached", rate(cached))
            rig.record("library: 4K random write, table 20 times its cache", "IOPS", rate(written), "table cached", rate(roomy))


def cpu(rig: Rig) -> None:
    """The library alone on tmpfs: degraded against healthy, and two threads against one."""
    with rig.folder() as folder:
        members = sparse_files(folder, 7, 256 * MIB)
        read, write = (f"{kind}:1M:8:{rig.seconds}s" for kind in ("read", "write"))
        small = f"randread:4K:32:{rig.seconds}s"
        # The first reads of a page of tmpfs cost more than later ones.
        warm = ["write:1M:8:all", "read:1M:8:all", "read:1M:8:all"]
        for _ in range(rig.rounds):
            one = rig.load(members, "threads=1", *warm, read, write, small, read, "fail", read)[2:]
            two = rig.load(members, "threads=2", *warm, read, write, small)[2:]
            rig.record("cpu: 1M read, one member missing", "MiB/s", rate(one[5]), "healthy", rate(one[4]))
            for index, name in enumerate(["1M read", "1M overwrite", "4K random read"], 1):
                rig.record(f"cpu: {name}, two threads", "IOPS", rate(two[index]), "one thread", rate(one[index]))


def nbd(rig: Rig) -> None:
    """The default array of 7 over NBD on tmpfs, against nbdkit and qemu-nbd on one plain file."""
    with rig.folder() as folder, contextlib.ExitStack() as stack:
        rig.weft("create", "bench", *sparse_files(folder, 7, 512 * MIB))
        servers = {"weft": (rig.socket("bench"), stack.enter_context(rig.weftd("bench")).pid)}
        for name in ("nbdkit", "qemu-nbd"):
            file, socket = folder / f"{name}.img", folder / f"{name}.sock"
            with file.open("wb") as image:
                image.truncate(1536 * MIB)
            words = (["-f", "-U", str(socket), "file"] if name == "nbdkit"
                     else ["-t", "-e", "4", "-f", "raw", "-k", str(socket)])
            servers[name] = (socket, stack.enter_context(rig.server(socket, name, *words, file)).pid)
        span = "--size=1536M"
        for socket, _ in servers.values():
            rig.fio("write", "1M", 8, span, *over_nbd(socket), "--end_fsync=1", timed=False)
        for _ in range(rig.rounds):
            for title, pattern, size, depth in [("4K random read", "randread", "4K", 32), ("1M read", "read", "1M", 8),
                                                ("4K random write", "randwrite", "4K", 32), ("1M overwrite", "write", "1M", 8)]:
                seen = {}
                for name, (socket, pid) in servers.items():
                    before = cpu_seconds(pid)
                    result = rig.fio(pattern, size, depth, span, *over_nbd(socket), "--end_fsync=1")
                    seen[name] = (result["iops"], 1e6 * (cpu_seconds(pid) - before) / result["total_ios"])
                for peer in ("nbdkit", "qemu-nbd"):
                    rig.record(f"nbd: {title} ({peer})", "IOPS", seen["weft"][0], peer, seen[peer][0])
                rig.record(f"nbd: {title}, server CPU", "us", seen["weft"][1], "nbdkit", seen["nbdkit"][1])


def member_reads(rig: Rig) -> int:
    members = json.loads(rig.weft("status", "bench", "--json"))["members"]
    return sum(member["traffic"]["reads"] for member in members)


def straggler(rig: Rig) -> None:
    """Seven nbdkit members, one of them 100 ms late with every request, against none late."""
    with rig.folder() as folder:
        files = sparse_files(folder, 7, 64 * MIB)
        rig.weft("create", "bench", *files)
        with rig.weftd("bench"):
            rig.fio("write", "1M", 8, *over_nbd(rig.socket("bench")), timed=False)
        for _ in range(rig.rounds):
            latency = {}
            for delay in (0, 100):
                with contextlib.ExitStack() as stack:
                    for file in files:
                        late = f"{delay if file == files[3] else 0}ms"
                        stack.enter_context(rig.server(file.with_suffix(".sock"), "nbdkit", "-f", "-U", file.with_suffix(".sock"),
                                                       "--filter=delay", "file", file, f"rdelay={late}", f"wdelay={late}"))
                    uris = [f"nbd+unix:///?socket={file}.sock" for file in files]
                    stack.enter_context(rig.weftd("bench", *uris, "--set", "cache-size=6M"))
                    client = over_nbd(rig.socket("bench"))
                    rig.fio("randread", "4K", 4, *client)  # The tables are read once.
                    before = member_reads(rig)
                    result = rig.fio("randread", "4K", 4, *client)
                    latency[delay] = result["clat_ns"]["percentile"]["99.000000"] / 1e6
                    if delay == 0:
                        rig.record("straggler: member reads, none late", "reads", member_reads(rig) - before,
                                   "client reads", result["total_ios"])
            rig.record("straggler: 99th percentile of 4K reads", "ms", latency[100], "none late", latency[0])


def scale(rig: Rig) -> None:
    """Opening, recovery and status, with 10 times the members and 1,000 times the size."""
    for _ in range(rig.rounds):
        base: dict[str, float] = {}
        for title, count, size in [("", 7, 4 * GIB), ("70 members", 70, 4 * GIB), ("4,000 GiB members", 7, 4000 * GIB)]:
            seen = {}
            with rig.folder() as folder:
                rig.weft("create", "bench", *sparse_files(folder, count, size))
                for step in ("open", "recovery"):
                    start = time.monotonic()
                    with rig.weftd("bench") as daemon:
                        seen[f"{step}, ms"] = 1000 * (time.monotonic() - start)
                        seen[f"{step}, MiB"] = peak_memory(daemon.pid) / MIB
                        start = time.monotonic()
                        rig.weft("status", "bench")
                        seen["status, ms"] = 1000 * (time.monotonic() - start)
                        rig.fio("randwrite", "4K", 32, "--number_ios=5000", "--end_fsync=1", *over_nbd(rig.socket("bench")), timed=False)
                        daemon.kill()
            base = base or seen
            for name, value in seen.items() if title else ():
                what, unit = name.split(", ")
                rig.record(f"scale: {what} {'memory' if unit == 'MiB' else 'time'}, {title}", unit, value, "7 of 4 GiB", base[name])


def in_guest(rig: Rig, stage: str, count: int, size: int) -> None:
    """Each line that guest.sh prints as NAME|UNIT|WEFT|PEER NAME|PEER is a sample."""
    with rig.folder() as folder:
        disks = [word for path in sparse_files(folder, count, size) for word in ("--disk", str(path))]
        script = TOP / "tools/bench/guest.sh"
        output = rig.run(TOP / "tests/guest/boot", *disks, "--memory", "1G", "--timeout", "1800",
                         "--share", BUILD, "--share", script.parent,
                         shlex.join(["bash", str(script), str(BUILD), stage]))
    for line in output.splitlines():
        if line.count("|") == 4:
            name, unit, weft, peer_name, peer = line.split("|")
            rig.record(f"{stage}: {name}", unit, float(weft), peer_name, float(peer))
        else:
            print(line, file=sys.stderr)


def traffic(rig: Rig) -> None:
    """In the guest: member traffic for 6+2 with 64K strips, against md with a journal."""
    in_guest(rig, "traffic", 9, 8192 * MIB)


def kernel(rig: Rig) -> None:
    """In the guest: ublk against nbd."""
    in_guest(rig, "kernel", 7, 64 * MIB)


PARTS: dict[str, Callable[[Rig], None]] = {
    part.__name__: part for part in (library, cpu, nbd, straggler, scale, traffic, kernel)}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="tools/bench/run", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="parts:\n" + "\n".join(f"  {name:10} {part.__doc__}" for name, part in PARTS.items())
        + "\n\ncommands with a --help of their own:\n  disks      Weft and md on modelled hard disks or flash."
        + "\n  against    This build beside another.")
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"), help="a folder on a real disk")
    parser.add_argument("--rounds", type=int, default=3, help="outside the guest")
    parser.add_argument("--seconds", type=float, default=2, help="for each sample")
    parser.add_argument("--json", type=Path, help="also write the results here")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; there are: {', '.join(PARTS)}")

    rig = Rig(Programs.within(BUILD), options.disk, options.rounds, options.seconds)
    compile_programs(*vars(rig.programs).values())
    for name in options.parts or PARTS:
        known = set(rig.results)
        PARTS[name](rig)
        for title in rig.results:
            if title not in known:
                rig.print_row(title)
    if options.json:
        rig.save(options.json)


if __name__ == "__main__":
    clean_up_when_terminated()
    main()
