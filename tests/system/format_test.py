"""The two on-member formats: choosing one, upgrading, and what format 2 adds."""

import os
from typing import Any

from harness import GIB, MIB, Array, SystemTest, main, noise, overwrite


def bytes_written(status: Any) -> int:
    return sum(member["traffic"]["bytes_written"] for member in status["members"])


class Formats(SystemTest):
    def versions(self, array: Array) -> set[int]:
        return {self.weft_json("examine", member)["format_version"] for member in array.members}

    def test_a_new_array_has_the_newest_format_unless_another_is_named(self) -> None:
        for name, flags, expected in (("new", (), 2), ("old", ("--format", "1"), 1)):
            array = self.create(3, *flags, name=name).start()
            array.fill(MIB)
            array.do("scrub")
            self.assertEqual(array.settle()["format"], expected)
            array.stop()
            self.assertEqual((array.status()["format"], self.versions(array)), (expected, {expected}))
        self.refused("create", "next", "a", "b", "--member-size", "32M", "--format", 3,
                     saying="no format 3; choose one from 1 to 2")
        self.assertFalse((self.folder / "a").exists())

    def test_other_programs_see_that_a_member_is_in_use(self) -> None:
        array = self.create(2)
        self.assertIn("PMBR", self.run_program("wipefs", array.members[0]).stdout)
        # The mark is not taken for another's when the rest of its label is damaged.
        overwrite(array.members[0], 600, b"damage")
        self.assertEqual(array.start().status()["state"], "healthy")
        array.stop()
        array.do("destroy", "--force")
        self.run_program("blkid", "-p", array.members[0], status=2)

    def test_a_long_overwrite_is_written_once(self) -> None:
        array = self.create(8, "--code", "raid6", "--width", 8, "--spares", 0, size="8G")
        # Long enough that the last checkpoint, and a stripe that a pause divides, count for little.
        array.start("--set", "cache-size=128M").fill(384 * MIB)
        array.do("resume")  # A checkpoint.
        before = bytes_written(array.status())
        data = array.fill(384 * MIB, seed=2)
        array.do("resume")
        self.assertLess((bytes_written(array.status()) - before) / len(data), 1.45)
        place = self.weft_json("locate", "tank", 100 * MIB)
        with open(place["member"], "rb") as member:
            self.assertEqual(os.pread(member.fileno(), 4096, place["offset"]), data[100 * MIB:][:4096])
        array.kill()
        array.start(*array.members[2:]).expect(data)

    def test_a_migration_uses_members_that_have_grown(self) -> None:
        array = self.create(4).start()
        data = array.fill()
        for member in array.members:
            os.truncate(member, GIB)
        array.do("migrate")
        size = array.settle()["size"]
        self.assertGreater(size, 30 * len(data))
        array.write(data, size - len(data))
        array.kill()
        array.start(*array.members[1:]).expect(data)
        array.expect(data, size - len(data))


class Upgrades(SystemTest):
    def test_it_is_online_and_survives_a_kill(self) -> None:
        array = self.create(4, "--format", 1, size="1G").start()
        data = array.fill(48 * MIB)
        before = array.status()
        preview = self.weft_json("upgrade", "tank", "--dry-run")
        self.assertEqual((preview["members_to_convert"], array.status()["format"]), (4, 1))
        self.assertGreater(preview["bytes_to_move"], len(data))

        array.do("set", "job-rate=4M")
        self.assertRegex(array.do("upgrade").stdout, r"(?s)written once.*release 1\.0\.0 cannot open")
        array.await_progress()
        self.refused("migrate", "tank", saying="an upgrade is under way")
        array.kill()
        during = array.start().status()
        self.assertEqual((during["job"]["kind"], during["failures_tolerated"]),
                         ("upgrade", before["failures_tolerated"]))
        with array.under_load(f"--offset={len(data)}", "--size=8M"):
            array.do("set", "job-rate=0")
            after = array.settle()
        self.assertEqual((after["format"], after["size"], after["state"]), (2, before["size"], "healthy"))
        self.assertTrue(all(self.weft_json("examine", member)["segmented"] for member in array.members))
        self.assertIn("nothing was changed", array.do("upgrade").stdout)
        array.do("scrub", "--check-only")
        array.settle()
        array.stop()
        array.start(*array.members[1:]).expect(data)

    def test_an_array_can_be_migrated_before_and_after(self) -> None:
        array = self.create(4, "--format", 1, size="1G").start()
        data = noise(4 * MIB)
        size = array.status()["size"]
        for offset in (0, size - len(data)):
            array.write(data, offset)
        for words in (("migrate", "--strip", "32K"), ("upgrade",), ("migrate", "--strip", "64K")):
            array.do(*words)
            array.settle()
        self.assertTrue(self.weft_json("examine", array.members[0])["segmented"])
        for offset in (0, size - len(data)):
            array.expect(data, offset)


if __name__ == "__main__":
    main()
