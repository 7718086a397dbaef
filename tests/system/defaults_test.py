"""The defaults that follow the members and the machine: strip, tile and the size of the cache."""

import os
import shutil
from pathlib import Path
from typing import Any

from harness import GIB, KIB, MIB, Array, SystemTest, Word, main, noise, wait_until

LARGE = 8 * 10**12
USUAL_CACHE = 128 * MIB


def tiling(described: Any) -> tuple[int, int, bool]:
    geometry = described.get("geometry", described)
    return geometry["strip"], geometry["tile"], geometry["tiles_in_order"]


class Defaults(SystemTest):
    def on_files(self, count: int, size: int, *flags: Word, name: str = "tank") -> Array:
        """With no cache-size set."""
        array = Array(self, name, [self.folder / f"{name}{slot}" for slot in range(count)])
        array.do("create", *array.members, "--member-size", size, *flags)
        return array

    def for_hard_disks(self) -> tuple[int, int, bool]:
        long = tiling(self.weft_json("model", "--members", 7, "--member-size", LARGE))
        self.assertTrue(long[0] > 64 * KIB and long[1] > long[0] and long[2], long)
        return long

    def cache_size(self, array: Array) -> int:
        shown = self.weft_json("set", array.name)["cache-size"]
        self.assertRegex(shown, r"^\d+[MG]$")
        return int(shown[:-1]) * (MIB if shown.endswith("M") else GIB)

    def memory_file(self, array: Array) -> Path:
        return self.runtime / f"{array.name}.mem"

    def expect_cache(self, array: Array, size: int) -> None:
        self.assertEqual(self.cache_size(array), size)
        # The file is half of the cache, less the index, which takes up to 12 MB for each TB.
        members = sum(member["size"] for member in array.status()["members"])
        index = min(12e-6 * members, max(size - USUAL_CACHE, 0))
        self.assertTrue(0.46 * (size - index) <= self.memory_file(array).stat().st_size <= 0.5 * size)


class Geometry(Defaults):
    def test_create_asks_the_members_unless_told(self) -> None:
        disks = self.hard_disks(7)
        predicted = self.weft_json("create", "tank", *disks, "--dry-run")
        self.assertEqual((predicted["media"], tiling(predicted)), ("hdd", self.for_hard_disks()))
        modelled = self.weft_json("model", "--members", 7, "--member-size", LARGE)
        for key in ("size", "rebuild_seconds", "rebuild_speedup"):
            self.assertEqual(predicted[key], modelled[key])

        flash = self.weft_json("create", "tank", *disks, "--dry-run", "--media", "SSD")
        self.assertEqual((flash["media"], tiling(flash)), ("ssd", (64 * KIB, 64 * KIB, False)))
        self.assertLess(predicted["rebuild_speedup"], flash["rebuild_speedup"])
        mixed = self.weft_json("create", "tank", *disks[:2], "a", "b", "c", "--member-size", LARGE,
                               "--dry-run")
        self.assertEqual(mixed["media"], "ssd")

        said = self.weft("create", "tank", *disks).stdout
        self.assertRegex(said, r"tile .* in order\n *media +hard disks: 7 of 7 .*--media ssd")
        self.assertIn(f"{predicted['rebuild_speedup']:.2f} times", said)

    def test_media_is_checked_and_layout_takes_it(self) -> None:
        self.refused("model", "--members", 7, "--media", "tape", saying="hdd .* ssd .*tape", status=2)
        self.assertEqual(tiling(self.weft_json("layout", "--members", 7, "--media", "hdd")),
                         self.for_hard_disks())
        self.assertFalse(self.weft_json("layout", "--members", 7)["tiles_in_order"])

    def test_status_hints_at_a_migration_that_would_pay(self) -> None:
        disks = self.hard_disks(7)
        self.weft("create", "tank", *disks, "--media", "ssd", "--width", 4)
        array = Array(self, "tank", disks)
        self.assertEqual([member["rotating"] for member in array.status()["members"]], [True] * 7)
        self.assertEqual(array.status()["hints"], [])
        array.start("--set", "cache-size=4M")
        status = self.weft_json("status", "tank")
        self.assertEqual([member["rotating"] for member in status["members"]], [True] * 7)
        self.assertEqual(status["warnings"], [])
        self.assertRegex(status["hints"][0], "times as fast .*: weft migrate tank --media hdd$")
        self.assertIn(status["hints"][0], array.do("status").stdout)
        self.assertEqual(tiling(self.weft_json("migrate", "tank", "--dry-run")["after"]), tiling(status))
        array.stop()

        self.weft("create", "tank", *disks, "--force")
        self.assertEqual(array.start("--set", "cache-size=4M").status()["hints"], [])

    def test_large_arrays_migrate_there_and_back(self) -> None:
        for count in (13, 40):
            array = self.on_files(count, LARGE, name=f"of{count}").start("--set", "cache-size=16M")
            before = array.status()
            self.assertEqual((before["hints"], before["members"][0]["rotating"]), ([], False))
            data = array.fill(5 * MIB)
            array.write(data, before["size"] - len(data))
            for media, expected in (("hdd", self.for_hard_disks()), ("ssd", tiling(before))):
                array.do("migrate", "--media", media)
                after = array.settle()
                self.assertEqual(tiling(after), expected)
                self.assertGreaterEqual(after["size"], before["size"])
                array.expect(data)
                array.expect(data, before["size"] - len(data))
            array.stop()

    def test_tiles_stay_in_order_as_members_come_and_go(self) -> None:
        for size in (8 * GIB, 100 * GIB):
            array = self.on_files(13, size, "--media", "hdd", name=f"of{size}")
            array.start("--set", "cache-size=16M", "--set", "auto-rebuild=off")
            before = array.status()
            self.assertTrue(tiling(before)[2])
            data = array.fill(20 * MIB)
            self.assertEqual(self.weft_json("migrate", array.name, "--media", "hdd")["bytes_to_move"], 0)
            array.settle()
            array.do("fail", 3)
            self.refused("migrate", array.name, "--regroup", "--media", "ssd", saying="leave out")
            changes: list[list[Word]] = [
                ["--regroup"], ["--add", f"a{size}", "--add", f"b{size}", "--member-size", size],
                ["--remove", 0, "--size", before["size"]]]
            for change in changes:
                array.do("migrate", *change)
                self.assertEqual(tiling(array.settle()), tiling(before))
                array.expect(data)
            array.stop()


class Cache(Defaults):
    def large(self, name: str = "tank") -> Array:
        array = self.on_files(3, LARGE, "--media", "hdd", name=name)
        if self.cache_size(array) <= USUAL_CACHE:
            self.skipTest("this machine has no room for more than the usual cache")
        return array

    def small_runtime(self, size: str) -> None:
        self.runtime.mkdir(exist_ok=True)
        if self.run_program("mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "weft",
                            self.runtime, status=None).returncode != 0:
            self.skipTest("mounting a small tmpfs needs root")
        self.addCleanup(self.run_program, "umount", "--lazy", self.runtime)

    def test_it_follows_the_array(self) -> None:
        self.expect_cache(self.on_files(7, GIB, name="small").start(), USUAL_CACHE)
        told = self.cache_size(self.large("told"))
        disks = self.hard_disks(3)
        self.weft("create", "tank", *disks, "--media", "ssd")
        array = Array(self, "tank", disks)
        self.assertEqual(self.cache_size(array), told)
        self.expect_cache(array.start(), told)
        self.assertLessEqual(told, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 8)

    def test_only_cache_size_changes_it(self) -> None:
        array = self.large()
        array.do("set", "window=3")
        default = self.cache_size(array.start())
        with self.memory_file(array).open("rb") as first:
            array.do("set", "job-rate=1M")
            array.do("reload")
            self.assertEqual(os.fstat(first.fileno()).st_nlink, 1)
        self.expect_cache(array, default)
        unset = array.config.read_text()
        self.assertNotIn("cache-size", unset)

        array.do("set", "cache-size=128M")
        array.do("set", "window=4")
        array.stop()
        self.assertEqual(self.cache_size(array), USUAL_CACHE)
        self.expect_cache(array.start(), USUAL_CACHE)
        array.do("set", "cache-size=auto")
        self.expect_cache(array, default)
        array.do("set", "cache-size=8M")
        array.config.write_text(unset)
        array.do("reload")
        self.expect_cache(array, default)

    def test_a_restart_keeps_it_with_its_writes(self) -> None:
        self.small_runtime("160M")
        array = self.on_files(3, LARGE, "--media", "hdd").start()
        size = self.cache_size(array)
        self.assertTrue(USUAL_CACHE < size <= 160 * MIB, size)
        data = noise(MIB)
        array.write(data, flush=False)
        array.kill()
        with (self.runtime / "ballast").open("wb") as ballast:
            os.posix_fallocate(ballast.fileno(), 0, shutil.disk_usage(self.runtime).free - MIB)
        with self.memory_file(array).open("rb") as left:
            self.expect_cache(array.start(), size)
            self.assertEqual(os.fstat(left.fileno()).st_nlink, 1)
        array.expect(data)

    def test_arrays_share_a_small_runtime_folder(self) -> None:
        self.small_runtime("40M")
        arrays = [self.on_files(3, LARGE, "--media", "hdd", name=name).start() for name in "ab"]
        for array in arrays:
            self.assertLess(self.cache_size(array), USUAL_CACHE)
            self.expect_cache(array, self.cache_size(array))
            array.expect(array.fill(8 * MIB))
        arrays[1].stop()
        self.refused("start", "b", "--set", "cache-size=128M", saying="lower cache-size")

    def test_a_start_that_fails_holds_no_memory(self) -> None:
        array = self.on_files(3, 32 * MIB)
        self.refused("start", "tank", array.members[0], saying="missing")
        self.assertFalse(self.memory_file(array).exists())


if __name__ == "__main__":
    main()
