"""Members written in each format, which every later build must open and read whole.

The images in golden/ are never made again. A new case is added to CASES, and its image is made with
WEFT_MAKE_GOLDEN=1, which writes only those that do not exist.
"""

import os
import shutil
from pathlib import Path
from typing import Callable

from harness import KIB, MIB, Array, SystemTest, main

GOLDEN = Path(__file__).resolve().parent / "golden"
LENGTH = 768 * KIB


def sectors(first: int, end: int, version: str) -> bytes:
    return b"".join(f"{version} sector {sector}".encode().ljust(512, b".") for sector in range(first, end))


def contents() -> bytes:
    """Written, then partly overwritten, then partly trimmed."""
    data = bytearray(sectors(0, LENGTH // 512, "old"))
    data[9 * 512:300 * 512] = sectors(9, 300, "new")
    data[1024 * 512:1280 * 512] = bytes(256 * 512)
    return bytes(data)


def clean(array: Array) -> None:
    array.stop()


def cut(array: Array) -> None:
    array.kill()


def spared(array: Array) -> None:
    array.do("fail", 1)
    array.settle()
    array.stop()


def rebuilding(array: Array) -> None:
    array.do("set", "job-rate=32K")
    array.do("fail", 1)
    array.await_progress()
    array.do("pause")
    array.stop()


def migrating(array: Array) -> None:
    array.do("set", "job-rate=256K")
    array.do("migrate", "--code", "raid6", "--width", "5", "--layout", "pddl", "--size", "2M")
    array.await_progress()
    array.do("pause")
    array.kill()


# Streams move only on members that have spare places, and only if they are long.
STREAM = 6 * MIB


def numbered_blocks() -> bytes:
    return b"".join(b"%7d\n" % block * 512 for block in range(STREAM // 4096))


def moved(array: Array) -> None:
    """Some moves are in the labels, and others only in the journal."""
    for byte in (1, 2):
        array.write(bytes([byte]) * STREAM, LENGTH)
    array.do("resume")
    array.write(numbered_blocks(), LENGTH)
    array.kill()


def logged(array: Array) -> None:
    """One block is carried by a checkpoint, and one is only in the journal."""
    array.write(bytes(8 * KIB))
    array.stop()
    array.start()
    array.write(contents()[:4 * KIB])
    array.do("resume")
    array.write(contents()[4 * KIB:8 * KIB], 4 * KIB)
    array.kill()


def upgrading(array: Array) -> None:
    array.do("set", "job-rate=64K")
    array.do("upgrade")
    array.await_progress()
    array.do("pause")
    array.kill()


def grown(array: Array) -> None:
    for member in array.members:
        os.truncate(member, 40 * MIB)
    array.do("migrate")
    array.settle()
    array.stop()


# The members, the geometry, how the image was left, and the job that it must still have.
CASES: dict[str, tuple[int, str, Callable[[Array], None], str | None]] = {
    "raid6-pddl-clean": (7, "", clean, None),
    "mirror-cut": (2, "", cut, None),
    "evenodd-prime-cut": (7, "--code evenodd --width 5 --layout prime --spares 0 --strip 16K", cut, None),
    "ida-datum-cut": (5, "--code ida:2 --width 4 --layout datum --spares 0 --strip 8K", cut, None),
    "rdp-random-spared": (8, "--code rdp --width 6 --layout random --spares 1 --strip 16K", spared, None),
    "raid5-pddl-rebuilding": (10, "--code raid5 --width 3 --spares 1 --strip 8K", rebuilding, "rebuild"),
    "raid5-left-migrating": (5, "--code raid5 --layout left-symmetric --strip 16K", migrating, "migrate"),
    "2-raid6-clean": (7, "", clean, None),
    "2-raid5-migrating": (5, "--code raid5 --layout left-symmetric --strip 16K", migrating, "migrate"),
    "2-mirror-moved": (2, "", moved, None),
    "2-mirror-logged": (2, "", logged, None),
    "2-mirror-upgrading": (2, "--format 1", upgrading, "upgrade"),
    "2-mirror-grown": (2, "", grown, None),
}


class Golden(SystemTest):
    def make(self, name: str) -> None:
        count, geometry, leave, _ = CASES[name]
        if leave is logged:
            array = Array(self, name, [self.folder / f"{name}{slot}" for slot in range(count)])
            self.weft("create", name, *self.hard_disks(count, 32 * MIB))
        else:
            size = "1G" if leave in (moved, upgrading) else "32M"
            array = self.create(count, *geometry.split(), name=name, size=size)
        array.start()
        array.write(sectors(0, LENGTH // 512, "old"))
        array.write(sectors(9, 300, "new"), 9 * 512)
        with array.connect() as handle:
            handle.trim(256 * 512, 1024 * 512)
        leave(array)
        for slot, member in enumerate(array.members):
            if not member.exists():
                (self.folder / f"disk{slot}").rename(member)
        GOLDEN.mkdir(exist_ok=True)
        self.run_program("tar", "--sparse", "--xz", "--owner=0", "--group=0", "-cf", GOLDEN / f"{name}.tar.xz",
                         *(member.name for member in array.members))
        for folder in (self.runtime, self.config):
            shutil.rmtree(folder)

    def check(self, name: str) -> None:
        count, _, leave, job = CASES[name]
        expected = contents() + (numbered_blocks() if leave is moved else b"")
        array = Array(self, name, [self.folder / f"{name}{slot}" for slot in range(count)])
        self.run_program("tar", "-xf", GOLDEN / f"{name}.tar.xz")
        self.assertEqual((self.weft_json("examine", array.members[0])["job"] or {}).get("kind"), job)
        array.start(*array.members, "--read-only")
        size = min(array.status()["size"], 256 * MIB)
        array.expect(expected.ljust(size, b"\0"))
        array.stop()

        array.start(*array.members)
        array.do("resume")
        array.settle()
        array.do("scrub", "--check-only")
        array.settle()
        array.stop()
        array.start(*array.members[:-1])
        array.expect(expected.ljust(size, b"\0"))
        array.stop()

    def test_every_image_opens_and_reads_whole(self) -> None:
        for name in CASES:
            with self.subTest(name):
                if os.environ.get("WEFT_MAKE_GOLDEN") and not (GOLDEN / f"{name}.tar.xz").exists():
                    self.make(name)
                self.check(name)


if __name__ == "__main__":
    main()
