"""Disks that never answer: loop devices over a frozen file system.

A command that waited for one would wait until the test gives up, since the thaw comes only then.
"""

import fcntl
import os
import signal
from pathlib import Path

from harness import MIB, PATIENCE, WEFTD, Array, SystemTest, await_serving, main, wait_until


class Hung(SystemTest):
    def loop(self, image: Path, size: int) -> str:
        with image.open("wb") as file:
            file.truncate(size)
        made = self.run_program("losetup", "--find", "--show", image, status=None)
        if made.returncode != 0:
            self.skipTest("it cannot make loop devices")
        self.addCleanup(self.run_program, "losetup", "--detach", made.stdout.strip())
        return made.stdout.strip()

    def setUp(self) -> None:
        super().setUp()
        self.mount = self.folder / "mount"
        self.mount.mkdir()
        under = self.loop(self.folder / "image", 128 * MIB)
        self.run_program("mkfs.ext4", "-q", under)
        if self.run_program("mount", under, self.mount, status=None).returncode != 0:
            self.skipTest("it cannot mount")
        self.addCleanup(self.run_program, "umount", "--lazy", self.mount)
        self.sick = self.loop(self.mount / "sick", 32 * MIB)
        self.env["WEFT_DEVICES"] = f"{self.sick}:{self.folder}/tank?"
        self.array = Array(self, "tank", [*(self.folder / f"tank{i}" for i in range(3)), self.sick])
        self.array.do("create", *self.array.members, "--member-size", "32M", "--code", "raid5", "--spares", 0)
        self.array.do("set", "cache-size=4M", "member-timeout=1s")
        self.addCleanup(self.stop_background_daemons)

    def freeze(self) -> None:
        self.addCleanup(self.thaw)
        self.run_program("fsfreeze", "--freeze", self.mount)

    def thaw(self) -> None:
        self.run_program("fsfreeze", "--unfreeze", self.mount, status=None)

    def hang_reads_too(self) -> None:
        """A loop device serves its commands in order, so they all queue behind one write."""
        self.freeze()
        self.spawn("dd", "if=/dev/zero", f"of={self.sick}", "bs=4k", "count=1", "seek=8191",
                   "oflag=direct", log=self.folder / "dd.log")
        self.addCleanup(self.thaw)
        inflight = Path(f"/sys/block/{Path(self.sick).name}/inflight")
        wait_until("the write hangs", lambda: inflight.read_text().split()[1] != "0")

    def array_of_files(self) -> Array:
        """A write to a frozen file holds a thread, which keeps its process from exiting."""
        array = Array(self, "files", [self.folder / "plain", self.mount / "file"])
        array.do("create", *array.members, "--member-size", "32M")
        array.do("set", "member-timeout=1s")
        return array

    def test_a_running_array_goes_on_stops_and_starts(self) -> None:
        array = self.array
        array.do("start")
        self.freeze()
        data = array.fill(2 * MIB)
        self.assertEqual(array.status()["members"][3]["state"], "absent")
        array.do("stop")
        array.do("start")
        array.expect(data)
        self.thaw()
        wait_until("it is back", lambda: array.status()["state"] == "healthy")
        array.do("fail", 0)
        array.expect(data)

    def test_a_file_that_the_last_daemon_still_holds(self) -> None:
        array = self.array_of_files()
        old = self.weft_json("start", "files")["pid"]
        self.freeze()
        data = array.fill(MIB)
        array.do("stop")
        array.do("start")
        array.expect(data)
        self.assertTrue(Path(f"/proc/{old}").exists())
        self.thaw()
        wait_until("it is back", lambda: array.status()["state"] == "healthy")

    def test_a_silent_member_stops_counting_before_it_times_out(self) -> None:
        array = self.array
        array.do("set", "member-timeout=1h", "probe-interval=1s")
        array.do("start")
        self.freeze()
        array.write(bytes([1]) * MIB, flush=False)
        wait_until("it is unreadable", lambda: array.status()["members"][3]["unreadable"])
        self.assertEqual(array.status()["failures_tolerated"], 0)
        page = array.do("status", status=3).stdout
        self.assertRegex(page, "3 +active.*unreadable")
        self.assertEqual(page.count("counts as missing"), 1)
        self.thaw()
        wait_until("it counts again", lambda: array.status()["failures_tolerated"] == 1)

    def test_rebuild_says_that_a_silent_member_must_be_failed_first(self) -> None:
        self.array.do("destroy", "--force")
        array = Array(self, "roomy", self.array.members)
        array.do("create", *array.members, "--member-size", "32M", "--code", "raid5", "--width", 3, "--spares", 1)
        array.do("set", "member-timeout=1h", "probe-interval=1s")
        array.do("start")
        self.hang_reads_too()
        wait_until("it is unreadable", lambda: array.status()["members"][3]["unreadable"])
        self.assertNotIn("weft rebuild", array.do("status", status=3).stdout)
        self.assertIn("To take one out: weft fail roomy", array.do("rebuild").stdout)

    def test_commands_on_a_stopped_array(self) -> None:
        self.hang_reads_too()
        self.assertEqual(self.array.status()["members"][3]["state"], "absent")
        self.assertIn("stopped", self.weft("list").stdout)
        scan = self.weft("scan")
        self.assertEqual(scan.stdout.count(f"{self.folder}/tank"), 3)
        self.assertIn(self.sick, scan.stderr)
        self.refused("examine", self.sick, saying=self.sick)
        self.refused("create", "other", self.sick, "x", "--member-size", "32M", saying=self.sick)
        self.array.do("rename", "vault")
        self.refused("destroy", "vault", saying="--force")
        self.weft("destroy", "vault", "--force")

    def test_commands_on_a_running_array(self) -> None:
        array = self.array
        self.hang_reads_too()
        array.do("start")
        self.refused("replace", "tank", 3, self.sick, "--force", saying=self.sick)
        self.refused("spare", "tank", "--add", self.sick, "--force", saying=self.sick)
        self.refused("online", "tank", self.sick, saying=self.sick)
        array.do("replace", 3, "new", "--member-size", "32M")
        self.assertEqual(array.settle()["state"], "healthy")
        array.do("stop")

    def test_a_standby_disk_that_hangs_gives_way_to_the_next(self) -> None:
        array = Array(self, "files", [self.folder / "left", self.folder / "right"])
        array.do("create", *array.members, "--member-size", "32M")
        array.do("set", "member-timeout=1s")
        array.do("start")
        data = array.fill(MIB)
        array.do("spare", "--add", self.mount / "first", "--add", "second", "--member-size", "32M")
        self.freeze()
        array.do("fail", 0)
        status = array.settle()
        self.assertEqual((status["state"], status["members"][0]["path"]), ("healthy", f"{self.folder}/second"))
        self.assertIn(f"{self.mount}/first", status["warnings"][0])
        array.do("stop")
        array.do("start")
        array.expect(data)
        self.thaw()
        wait_until("it is ready", lambda: array.status()["standbys"][0]["state"] == "ready")

    def test_a_start_that_fails_says_why(self) -> None:
        self.array.members[0].unlink()
        self.hang_reads_too()
        self.assertIn("missing", self.array.do("start", status=1).stderr)

    def test_the_process_that_systemd_waits_for_ends(self) -> None:
        array = self.array_of_files()
        parent = self.spawn(WEFTD, "files", "--child", log=array.log)
        await_serving(parent, array.log)
        child = array.status()["pid"]
        self.freeze()
        data = array.fill(MIB)
        parent.terminate()
        self.assertEqual(parent.wait(PATIENCE), 0)
        array.do("start")
        array.expect(data)
        self.assertTrue(Path(f"/proc/{child}").exists())


class Leftovers(SystemTest):
    def test_only_a_member_that_is_out_may_be_busy_at_a_start(self) -> None:
        array = self.create(3).start()
        array.do("fail", 2)
        array.stop()
        with array.members[2].open() as out, array.members[1].open() as needed:
            fcntl.flock(out, fcntl.LOCK_EX)
            array.start().stop()
            fcntl.flock(needed, fcntl.LOCK_EX)
            self.refused("start", "tank", saying="tank1 is in use")

    def test_a_child_that_serves_shares_its_parents_fate(self) -> None:
        array = self.create(2).start("--child")
        assert array.daemon
        child = array.status()["pid"]
        self.assertNotEqual(child, array.daemon.pid)
        array.daemon.send_signal(signal.SIGHUP)
        wait_until("it has reloaded", lambda: "again" in array.log.read_text())
        os.kill(child, signal.SIGKILL)
        array.end(0, -signal.SIGKILL)
        array.start("--child").kill()
        array.start("--child").stop()
        self.assertEqual(array.events()[-1], "stopped")


if __name__ == "__main__":
    main()
