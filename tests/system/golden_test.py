"""Members written by format version 1, which every later build must open and read whole.

The images in golden/ are never made again. A new case is added to CASES, and its image is made with
WEFT_MAKE_GOLDEN=1, which writes only those that do not exist.
"""

import os
import shutil
from pathlib import Path
from typing import Callable

from harness import KIB, Array, SystemTest, main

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


# The members, the geometry, how the image was left, and the job that it must still have.
CASES: dict[str, tuple[int, str, Callable[[Array], None], str | None]] = {
    "raid6-pddl-clean": (7, "", clean, None),
    "mirror-cut": (2, "", cut, None),
    "evenodd-prime-cut": (7, "--code evenodd --width 5 --layout prime --spares 0 --strip 16K", cut, None),
    "ida-datum-cut": (5, "--code ida:2 --width 4 --layout datum --spares 0 --strip 8K", cut, None),
    "rdp-random-spared": (8, "--code rdp --width 6 --layout random --spares 1 --strip 16K", spared, None),
    "raid5-pddl-rebuilding": (10, "--code raid5 --width 3 --spares 1 --strip 8K", rebuilding, "rebuild"),
    "raid5-left-migrating": (5, "--code raid5 --layout left-symmetric --strip 16K", migrating, "migrate"),
}


class Golden(SystemTest):
    def make(self, name: str) -> None:
        count, geometry, leave, _ = CASES[name]
        array = self.create(count, *geometry.split(), name=name).start()
        array.write(sectors(0, LENGTH // 512, "old"))
        array.write(sectors(9, 300, "new"), 9 * 512)
        with array.connect() as handle:
            handle.trim(256 * 512, 1024 * 512)
        leave(array)
        GOLDEN.mkdir(exist_ok=True)
        self.run_program("tar", "--sparse", "--xz", "--owner=0", "--group=0", "-cf", GOLDEN / f"{name}.tar.xz",
                         *(member.name for member in array.members))
        for folder in (self.runtime, self.config):
            shutil.rmtree(folder)

    def check(self, name: str) -> None:
        count, _, _, job = CASES[name]
        array = Array(self, name, [self.folder / f"{name}{slot}" for slot in range(count)])
        self.run_program("tar", "-xf", GOLDEN / f"{name}.tar.xz")
        self.assertEqual((self.weft_json("examine", array.members[0])["job"] or {}).get("kind"), job)
        array.start(*array.members, "--read-only")
        size = array.status()["size"]
        array.expect(contents().ljust(size, b"\0"))
        array.stop()

        array.start(*array.members)
        array.do("resume")
        array.settle()
        array.do("scrub", "--check-only")
        array.settle()
        array.stop()
        array.start(*array.members[:-1])
        array.expect(contents().ljust(size, b"\0"))
        array.stop()

    def test_every_image_opens_and_reads_whole(self) -> None:
        for name in CASES:
            with self.subTest(name):
                if os.environ.get("WEFT_MAKE_GOLDEN") and not (GOLDEN / f"{name}.tar.xz").exists():
                    self.make(name)
                self.check(name)


if __name__ == "__main__":
    main()
