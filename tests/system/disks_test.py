"""Which disk is which: naming members, names that shift, and the locks of other programs."""

import fcntl
import socket
import time
import urllib.request
from pathlib import Path

from harness import MIB, Array, SystemTest, main, wait_until


class Names(SystemTest):
    def test_a_member_is_named_by_its_uuid_and_found_where_it_is_now(self) -> None:
        array = self.create(3, "--code", "raid5", "--spares", 0)
        self.env["WEFT_DEVICES"] = f"{self.folder}/moved*"
        status = array.start().status()
        member = status["members"][1]
        self.assertEqual([member[key] for key in ("model", "serial", "by_id")], [None] * 3)
        self.assertEqual(status["warnings"], [])
        array.do("fail", member["uuid"])
        array.members[1].rename(self.folder / "away")
        self.refused("online", "tank", 1, saying="disk of slot 1 .* was not found")
        self.refused("fail", "tank", "", saying="not a member")
        for copy in ("moved1", "moved2"):
            self.run_program("cp", "away", copy)
        self.refused("online", "tank", 1, saying="all hold the label of slot 1")
        (self.folder / "moved2").unlink()
        array.do("online", member["uuid"])
        self.assertEqual(array.settle()["members"][1]["path"], f"{self.folder}/moved1")

    def test_histories_with_and_without_disks_are_read(self) -> None:
        self.create(2).start().stop()
        history, = self.folder.rglob("tank.events")
        history.write_text("1\t5\tmember-absent\t/dev/sda\tgone\n"
                           "2\t6\tmember-absent\t\tgone\tBig%1b[2J\tZ1\t\n")
        old, new = self.weft_json("events", "tank")
        self.assertEqual((old["member"], old["serial"]), ("/dev/sda", None))
        self.assertEqual((new["member"], new["serial"], new["by_id"]), (None, "Z1", None))
        self.assertIn(r"gone (Big\x1b[2J, serial Z1)", self.weft("events", "tank").stdout)


class ShiftedNames(SystemTest):
    """Loop devices have no serial numbers, so only their labels tell them apart."""

    def loop(self, name: str) -> str:
        with (self.folder / name).open("wb") as file:
            file.truncate(32 * MIB)
        made = self.run_program("losetup", "--find", "--show", name, status=None)
        if made.returncode != 0:
            self.skipTest("it cannot make loop devices")
        self.addCleanup(self.run_program, "losetup", "--detach", made.stdout.strip())
        return made.stdout.strip()

    def point(self, name: str, device: str) -> Path:
        link = self.folder / name
        link.unlink(missing_ok=True)
        link.symlink_to(device)
        return link

    def setUp(self) -> None:
        super().setUp()
        self.devices = [self.loop(f"image{i}") for i in range(4)]
        names = [self.point(f"sd{c}", device) for c, device in zip("abcd", self.devices)]
        self.env["WEFT_DEVICES"] = f"{self.folder}/sd?"
        self.weft("create", "tank", *names[:3], "--code", "raid5", "--spares", 0)
        self.array = Array(self, "tank", names[:3])
        self.array.do("set", "cache-size=4M")

    def test_a_path_that_leads_to_another_disk_is_not_the_members(self) -> None:
        array = self.array
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        array.do("set", f"metrics={address}")
        stale = str(self.point("sdc", self.devices[3]))
        self.assertEqual(array.status()["members"][2]["path"], "")
        array.start()
        self.assertEqual(array.status()["members"][2]["path"], "")
        page = array.do("status", status=3).stdout
        self.assertIn("Slot 2 is missing", page)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{address}/metrics") as reply:
            metrics = reply.read().decode()
        self.assertIn('weft_member_info{array="tank",slot="2",path=""', metrics)
        for text in (page, metrics, array.do("events").stdout, array.do("locate", 0).stdout):
            self.assertNotIn(stale, text)
        self.refused("fail", "tank", stale, saying="not a member")

    def test_a_failed_member_keeps_its_path_while_that_is_its_own(self) -> None:
        array = self.array.start()
        array.do("fail", self.devices[1])
        self.assertEqual(array.status()["members"][1]["path"], str(array.members[1]))
        self.point("sdb", self.devices[3])
        self.point("sdd", self.devices[1])
        self.assertEqual(array.status()["members"][1]["path"], "")
        self.assertIn("sdd is back", array.do("online", 1).stdout)

    def test_a_member_is_noticed_under_a_strangers_name(self) -> None:
        array = self.array
        array.members[2].unlink()
        array.start()
        time.sleep(1.5)  # It has tried sdd.
        self.point("sdd", self.devices[2])
        began = time.monotonic()
        wait_until("it is back", lambda: array.status()["state"] == "healthy")
        self.assertLess(time.monotonic() - began, 40)


class Locks(SystemTest):
    def qemu_writes(self, path: Path) -> bool:
        words = ("qemu-io", "-f", "raw", "-c", "write 31M 0", path)
        return self.run_program(*words, status=None).returncode == 0

    def test_qemu_is_kept_out(self) -> None:
        array = self.create(2)
        self.assertTrue(self.qemu_writes(array.members[0]))
        for flags in ((), ("--read-only",)):
            array.start(*flags)
            self.assertFalse(self.qemu_writes(array.members[0]), flags)
            array.stop()

    def test_qemu_keeps_weft_out(self) -> None:
        array = self.create(2)
        log = self.folder / "qemu.log"
        self.spawn("stdbuf", "-oL", "qemu-io", "-f", "raw", "-c", "length", "-c", "sleep 600000",
                   array.members[0], log=log)
        wait_until("QEMU has opened it", lambda: "32 MiB" in log.read_text())
        self.refused("start", "tank", saying="in use")
        self.refused("start", "tank", "--read-only", saying="in use")

    def test_flock_is_seen_both_ways_and_readers_share_it(self) -> None:
        array = self.create(2)
        with array.members[0].open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            self.refused("start", "tank", "--read-only", saying="in use")
            fcntl.flock(file, fcntl.LOCK_SH)
            self.refused("start", "tank", saying="in use")
            array.start("--read-only")
            fcntl.flock(file, fcntl.LOCK_UN)
            with self.assertRaises(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


if __name__ == "__main__":
    main()
