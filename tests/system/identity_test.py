"""Copies, reused disks, and arrays of one name: only its own disks are ever written to."""

import os
import shutil
from pathlib import Path

from harness import KIB, MIB, WEFT, Array, SystemTest, Word, main, noise, overwrite, wait_until

RAID5 = ("--code", "raid5", "--spares", "0")


def copies_of(array: Array) -> list[Path]:
    return [Path(shutil.copy(member, f"{member}.copy")) for member in array.members]


def paths(array: Array) -> list[str]:
    return [Path(member["path"]).name for member in array.status()["members"]]


class Copies(SystemTest):
    def test_copy_and_original_that_were_both_used_are_not_merged(self) -> None:
        array = self.create(4, *RAID5)
        copies = copies_of(array)
        array.start(*copies).fill(3 * MIB, seed=2)
        array.stop()
        data = array.start(*array.members).fill(3 * MIB)
        array.stop()
        before = copies[0].read_bytes()
        array.start(copies[0], *array.members[1:]).expect(data)
        wait_until("it warns", lambda: array.status()["warnings"])
        self.assertIn("--force", array.status()["warnings"][0])
        self.assertEqual(array.status()["members"][0]["state"], "absent")
        array.stop()
        self.assertEqual(copies[0].read_bytes(), before)

        (self.config / "tank.disks").unlink()
        self.refused("start", "tank", copies[0], *array.members[1:], saying="used separately")

    def test_set_of_copies_does_not_stand_in_for_a_dead_original(self) -> None:
        array = self.create(4, *RAID5)
        data = array.start().fill(3 * MIB)
        array.stop()
        copies = copies_of(array)
        before = [copy.read_bytes() for copy in copies]
        array.members[0].unlink()
        self.env["WEFT_DEVICES"] = str(self.folder / "tank?*")
        array.start().expect(data)
        self.assertEqual(paths(array)[1:], ["tank1", "tank2", "tank3"])
        self.assertIn("tank1.copy is a copy of", array.do("events").stdout)
        self.assertIn(f"weft online tank {copies[0]}", " ".join(self.await_warnings(array)))
        self.assertEqual([copy.read_bytes() for copy in copies], before)
        array.do("online", copies[0])
        self.assertEqual(array.settle()["state"], "healthy")

    def test_destroy_and_rename_leave_copies_alone(self) -> None:
        array = self.create(4, *RAID5)
        array.start().stop()
        copies = copies_of(array)
        before = [copy.read_bytes() for copy in copies]
        self.refused("rename", "tank", "clone", *copies, saying="cannot have a name of its own")
        array.members[3].unlink()
        self.env["WEFT_DEVICES"] = str(self.folder / "tank?*")
        self.assertIn("from 3 members", array.do("destroy").stdout)
        self.assertEqual([copy.read_bytes() for copy in copies], before)

    def test_older_copies_alone_are_started_only_by_name(self) -> None:
        array = self.create(4, *RAID5)
        copies = copies_of(array)
        array.start().fill(MIB)
        array.stop()
        for member in array.members:
            member.unlink()
        self.env["WEFT_DEVICES"] = str(self.folder / "tank?*")
        self.refused("start", "tank", saying="lack what this machine last wrote")
        array.start(*copies).expect(bytes(MIB))

    def await_warnings(self, array: Array) -> list[str]:
        wait_until("it warns", lambda: array.status()["warnings"])
        return list(array.status()["warnings"])

    def test_older_copies_under_the_remembered_names_are_not_taken_on_their_word(self) -> None:
        array = self.create(4, *RAID5)
        copies = copies_of(array)
        array.start().fill(MIB)
        array.stop()
        for member, copy in zip(array.members, copies):
            member.rename(f"{member}.moved")
            copy.rename(member)
        self.env["WEFT_DEVICES"] = str(self.folder / "tank?*")
        self.refused("start", "tank", saying="nothing shows which was last used here")

    def test_force_does_not_overwrite_what_may_be_a_second_path(self) -> None:
        array = self.create(4, *RAID5).start()
        other = self.create(3, *RAID5, name="other").start()
        second = Path(shutil.copy(array.members[0], self.folder / "second"))
        before = second.read_bytes()
        saying = "present label of slot 0 .* of array tank, which is running"
        self.refused("replace", "tank", 1, second, "--force", saying=saying)
        self.refused("migrate", "tank", "--add", second, "--force", saying=saying)
        self.refused("replace", "other", 1, second, "--force", saying=saying)
        self.refused("create", "new", second, "new1", "--member-size", "32M", "--force", saying=saying)
        self.assertEqual(second.read_bytes(), before)
        whole = self.folder / "whole"
        whole.write_bytes(bytes(MIB) + before)
        self.refused("replace", "other", 1, whole, "--force", saying=saying)
        array.stop()
        array.start()
        other.do("replace", 1, second, "--force")


class Reuse(SystemTest):
    def without_last_member(self) -> tuple[Array, Path, bytes]:
        array = self.create(4, *RAID5)
        data = array.start().fill(3 * MIB)
        array.stop()
        return array, array.members[3], data

    def test_former_member_with_something_else_on_it_is_left_alone(self) -> None:
        array, disk, data = self.without_last_member()
        clean = disk.read_bytes()
        commands: dict[str, list[Word]] = {
            "ext4": ["mkfs.ext4", "-q", "-F", "-E", "nodiscard", disk],
            "swap": ["mkswap", "-q", disk],
            "dos partition table": ["sh", "-c", 'echo ,, | sfdisk -q "$0"', disk],
            "gpt partition table": ["sh", "-c", 'echo ,, | sfdisk -q -X gpt "$0"', disk],
        }
        for kind, command in commands.items():
            with self.subTest(kind):
                disk.write_bytes(clean)
                self.run_program(*command)
                before = disk.read_bytes()
                array.start().expect(data)
                said = array.do("status", status=3).stdout
                self.assertRegex(said, f"now holds .*{kind}.* weft replace tank 3 .*--force")
                self.refused("online", "tank", disk, saying="now holds")
                array.stop()
                self.assertEqual(disk.read_bytes(), before)
        array.start().do("online", disk, "--force")
        self.assertEqual(array.settle()["state"], "healthy")
        array.stop()
        array.start(*array.members[1:]).expect(data)

    def test_member_that_only_lost_its_front_labels_heals(self) -> None:
        array, disk, _ = self.without_last_member()
        overwrite(disk, 0, noise(1016 * KIB))
        self.assertEqual(array.start().status()["state"], "healthy")
        self.assertIn("4 of 4", self.weft("examine", disk).stdout)

    def test_disk_is_not_taken_for_its_last_partition(self) -> None:
        array, disk, data = self.without_last_member()
        whole = self.folder / "whole"
        whole.write_bytes(bytes(MIB) + disk.read_bytes())
        before = whole.read_bytes()
        disk.unlink()
        self.env["WEFT_DEVICES"] = str(whole)
        array.start().expect(data)
        self.assertIn("last partition", array.do("status", status=3).stdout)
        array.stop()
        self.refused("destroy", "tank", whole, "--force", saying="last partition")
        self.assertEqual(whole.read_bytes(), before)

    def test_label_of_a_former_member_is_wiped_while_the_array_runs(self) -> None:
        array, disk, data = self.without_last_member()
        array.start().do("fail", 3)
        self.refused("destroy", "tank", disk, saying="replace that member first")
        self.refused("destroy", "tank", array.members[0], "--force", saying="its slot 0")
        array.do("replace", 3, "new", "--member-size", "32M")
        array.settle()
        self.run_program("mkfs.ext4", "-q", "-F", "-E", "nodiscard", disk)
        array.do("destroy", disk)
        self.refused("examine", disk, saying="no Weft label")
        self.run_program("e2fsck", "-fn", disk)
        array.expect(data)

    def test_members_that_have_shrunk(self) -> None:
        array, _, data = self.without_last_member()
        for member in array.members[:2]:
            os.truncate(member, 32 * MIB - 512)
        self.assertEqual(array.start().status()["state"], "healthy")
        array.stop()
        for member in array.members[:2]:
            os.truncate(member, 24 * MIB)
        self.refused("start", "tank", saying="has shrunk, and can be used only with --read-only")
        array.start("--read-only").expect(data)


class Udev(SystemTest):
    def properties(self, path: Word, status: int = 0) -> dict[str, str]:
        lines = self.run_program(Path(WEFT).with_name("weft_id"), path, status=status).stdout
        return dict(line.split("=", 1) for line in lines.splitlines())

    def test_member_is_named_for_as_long_as_a_front_label_is_left(self) -> None:
        array = self.create(2)
        member = array.members[0]
        array.start().stop()
        label = self.weft_json("examine", member)
        expected = {"ID_FS_TYPE": "weft_raid_member", "ID_FS_USAGE": "raid", "ID_FS_LABEL": "tank",
                    "ID_FS_UUID": array.status()["uuid"], "ID_FS_UUID_SUB": label["member_uuid"]}
        self.assertLessEqual(expected.items(), self.properties(member).items())
        overwrite(member, 0, bytes(4 * KIB))
        self.assertLessEqual(expected.items(), self.properties(member).items())
        overwrite(member, 508 * KIB + 40, b"damage")
        self.assertEqual(list(self.properties(member)), ["ID_FS_TYPE", "ID_FS_USAGE"])
        overwrite(member, 0, bytes(MIB))
        self.assertEqual(self.properties(member, status=1), {})
        self.assertEqual(self.properties("nowhere", status=1), {})


class Names(SystemTest):
    def two_tanks(self) -> tuple[Array, list[Path], bytes]:
        """Ours, and the members and the data of another machine's."""
        theirs = self.create(3, *RAID5)
        data = theirs.start().fill(MIB, seed=2)
        theirs.stop()
        members = [member.rename(f"{member}.theirs") for member in theirs.members]
        shutil.rmtree(self.config)
        return self.create(3, *RAID5), members, data

    def test_another_array_of_the_name_does_not_become_this_machines(self) -> None:
        ours, theirs, data = self.two_tanks()
        uuid = ours.status()["uuid"]
        ours.start(*theirs).expect(data)
        self.assertIn("weft rename tank NEW", ours.log.read_text())
        ours.stop()
        self.assertEqual(ours.start().status()["uuid"], uuid)

    def test_another_array_of_the_name_does_not_discard_our_unflushed_writes(self) -> None:
        ours, theirs, _ = self.two_tanks()
        ours.start().write(noise(4 * KIB), flush=False)
        ours.kill()
        self.refused("start", "tank", *theirs, saying="writes for another array named 'tank'")
        ours.start().expect(noise(4 * KIB))

    def test_rename_takes_the_unflushed_writes_of_a_visitor(self) -> None:
        ours, theirs, _ = self.two_tanks()
        ours.start(*theirs).write(noise(4 * KIB), flush=False)
        ours.kill()
        self.weft("rename", "tank", "old", *theirs)
        Array(self, "old", theirs).start().expect(noise(4 * KIB))
        ours.start().expect(bytes(4 * KIB))

    def test_renamed_array_runs_beside_ours(self) -> None:
        ours, theirs, data = self.two_tanks()
        own = ours.start().fill(MIB)
        self.refused("rename", "tank", "old", saying="already running")
        self.weft("rename", "tank", "old", *theirs)
        old = Array(self, "old", theirs)
        old.start().expect(data)
        ours.expect(own)
        old.stop()
        self.refused("rename", "old", "tank", saying="an array named tank already")

    def test_rename_takes_the_settings_the_unflushed_writes_and_a_late_member(self) -> None:
        array = self.create(3, *RAID5)
        array.start().write(noise(4 * KIB), flush=False)
        array.kill()
        late = array.members[2].rename(self.folder / "late")
        array.do("rename", "vault")
        self.refused("start", "tank", saying="no array named tank")
        vault = Array(self, "vault", array.members)
        vault.start().expect(noise(4 * KIB))
        self.assertIn("cache-size=4", vault.do("set").stdout)
        late.rename(array.members[2])
        wait_until("it is back", lambda: vault.status()["state"] == "healthy")

    def test_start_by_uuid(self) -> None:
        ours, theirs, data = self.two_tanks()
        self.env["WEFT_DEVICES"] = str(self.folder / "tank?*")
        own_uuid = ours.status()["uuid"]
        their_uuid = self.weft_json("examine", theirs[0])["uuid"]
        self.assertEqual(self.weft_json("start", their_uuid.upper())["uuid"], their_uuid)
        ours.expect(data)
        ours.do("stop")
        self.assertEqual(self.weft_json("start", own_uuid)["uuid"], own_uuid)
        ours.do("stop")
        self.refused("start", "0" * 8 + own_uuid[8:], saying="no array with the UUID")
        shutil.rmtree(self.config)
        self.refused("start", "tank", saying="two arrays are named 'tank'")
        self.assertEqual(self.weft_json("start", "tank", "--uuid", own_uuid)["uuid"], own_uuid)


if __name__ == "__main__":
    main()
