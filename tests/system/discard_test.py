"""Trimmed space goes back to sparse files and to exports."""

import time
from pathlib import Path
from typing import Sequence

from harness import MIB, Array, SystemTest, main, nbd, noise, wait_until

SIZE = 24 * MIB
FIRST, END = 4 * MIB + 512, 20 * MIB + 1024  # Of the trim.
FREED = 23 * MIB  # With two parities for four, less the stripes at its ends.


def allocated(files: Sequence[Path]) -> int:
    return sum(file.stat().st_blocks * 512 for file in files)


class Discards(SystemTest):
    def fill(self, array: Array) -> bytearray:
        data = bytearray(array.start().fill(SIZE))
        array.stop()
        array.start()
        return data

    def on_files(self) -> Array:
        return self.create(6, "--code", "raid6", "--spares", 0)

    def on_exports(self, *options: str) -> tuple[Array, list[Path]]:
        disks = self.folder / "disks"
        disks.mkdir()
        files = [disks / str(slot) for slot in range(6)]
        for file in files:
            with file.open("wb") as opened:
                opened.truncate(32 * MIB)
        self.spawn("nbdkit", "-f", "-U", "server", "-P", "pid", "file", f"dir={disks}", *options,
                   log=self.folder / "nbdkit.log")
        wait_until("nbdkit listens", (self.folder / "pid").exists)
        uris = [f"nbd+unix:///{file.name}?socket={self.folder / 'server'}" for file in files]
        self.weft("create", "tank", *uris, "--code", "raid6", "--spares", 0)
        return Array(self, "tank", uris), files

    @staticmethod
    def trim(array: Array, data: bytearray) -> None:
        with array.connect() as handle:
            handle.trim(END - FIRST, FIRST)
        data[FIRST:END] = bytes(END - FIRST)

    def expect_given_back(self, array: Array, files: Sequence[Path]) -> None:
        data = self.fill(array)
        before = allocated(files)
        self.trim(array, data)
        began = time.monotonic()
        wait_until("the space is back", lambda: allocated(files) <= before - FREED)
        print(f"# {(before - allocated(files)) / MIB:.1f} MiB in {time.monotonic() - began:.1f} s")
        array.expect(data)
        data[8 * MIB:9 * MIB] = noise(MIB, 2)
        array.write(bytes(data[8 * MIB:9 * MIB]), 8 * MIB)
        array.kill()
        array.start().do("scrub")
        self.assertEqual(array.settle()["state"], "healthy")
        self.assertNotIn("blocks-repaired", array.events())
        array.do("fail", 0)
        array.do("fail", 1)
        array.expect(data)

    def test_sparse_files_shrink(self) -> None:
        array = self.on_files()
        self.expect_given_back(array, array.members)

    def test_exports_shrink(self) -> None:
        self.expect_given_back(*self.on_exports())

    def test_a_stop_gives_back_what_is_pending(self) -> None:
        array = self.on_files()
        data = self.fill(array)
        before = allocated(array.members)
        self.trim(array, data)
        array.stop()
        self.assertLessEqual(allocated(array.members), before - FREED)
        array.start().expect(data)

    def test_nothing_is_given_back_with_the_setting_off(self) -> None:
        array = self.on_files()
        data = self.fill(array)
        before = allocated(array.members)
        array.do("set", "discard=off")
        self.trim(array, data)
        array.stop()
        self.assertGreaterEqual(allocated(array.members), before)
        array.start().expect(data)

    def test_zeros_with_no_hole_keep_their_space(self) -> None:
        array = self.on_files()
        self.fill(array)
        before = allocated(array.members)
        with array.connect() as handle:
            handle.zero(SIZE, 0, nbd.CMD_FLAG_NO_HOLE)
        array.stop()
        self.assertGreaterEqual(allocated(array.members), before)
        array.start().expect(bytes(SIZE))

    def test_an_export_that_refuses_is_not_at_fault(self) -> None:
        array, files = self.on_exports("--filter=error", "error-trim-rate=100%")
        data = self.fill(array)
        before = allocated(files)
        self.trim(array, data)
        array.stop()
        self.assertIn("injecting", (self.folder / "nbdkit.log").read_text())
        self.assertGreaterEqual(allocated(files), before)
        array.start().expect(data)
        self.assertEqual(array.status()["state"], "healthy")


if __name__ == "__main__":
    main()
