"""Standby disks: weft spare, and what the daemon does with them."""

import os
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

from harness import MIB, PATIENCE, WEFT, Array, Process, SystemTest, main, noise, overwrite, wait_until


class StandbyTest(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        self.array = self.create(3, "--code", "raid5", "--spares", 0).start()
        self.data = self.array.fill(8 * MIB)
        self.list = self.config / "tank.standby"

    def add(self, *names: str) -> list[Path]:
        self.array.do("spare", *(f"--add={name}" for name in names), "--member-size", "32M")
        return [self.folder / name for name in names]

    def blank(self, name: str, size: int = 32 * MIB) -> Path:
        with (self.folder / name).open("wb") as file:
            file.truncate(size)
        return self.folder / name

    def standbys(self) -> list[tuple[str, str]]:
        return [(Path(each["path"]).name, each["state"]) for each in self.weft_json("spare", "tank")]

    def await_standbys(self, *wanted: tuple[str, str]) -> None:
        wait_until(f"the standby disks are {wanted}", lambda: self.standbys() == list(wanted))

    def slots(self) -> list[str]:
        return [Path(member["path"]).name for member in self.array.status()["members"]]

    def expect_whole(self, *slots: str) -> None:
        self.assertEqual(self.array.settle()["state"], "healthy")
        self.assertEqual(self.slots(), list(slots))
        self.array.stop()
        self.array.start(*(self.folder / name for name in slots[1:]), "--read-only").expect(self.data)
        self.array.stop()
        self.array.start()


class Use(StandbyTest):
    def test_one_replaces_a_failed_member_by_itself(self) -> None:
        self.assertIn("no standby disk", self.array.do("spare").stdout)
        self.add("one", "two")
        self.assertRegex(self.array.do("status").stdout, r"/one +ready +32 MiB")
        self.array.stop()
        self.assertEqual(self.standbys(), [("one", "unchecked"), ("two", "unchecked")])
        self.array.start().do("fail", 1)
        self.expect_whole("tank0", "one", "tank2")
        self.await_standbys(("two", "ready"))
        used, = (each for each in self.weft_json("events", "tank") if each["kind"] == "standby-used")
        self.assertEqual((used["slot"], used["member"]), (1, f"{self.folder}/one"))

    def test_one_replaces_a_failing_member_while_that_serves(self) -> None:
        array = self.array
        array.do("set", "error-limit=2")
        places = [self.weft_json("locate", "tank", offset) for offset in range(0, MIB, 68 * 1024)]
        for place in places:
            if place["slot"] == 1:
                overwrite(array.members[1], place["offset"], noise(4096, 7))
        array.do("scrub")
        wait_until("it is failing", lambda: array.settle()["members"][1]["failing"])
        page = array.do("status", status=3).stdout
        self.assertRegex(page, "^tank: needs attention, 1 warning\n")
        self.assertRegex(page, "1 +active, failing")
        self.assertEqual(page.count("is failing"), 1)
        self.assertRegex(page, "Slot 1 .* is failing: .*error-limit.*\n(  .*\n)*  if the cause is mended")
        array.do("pause")
        self.add("one")
        self.await_standbys()
        status = array.status()
        self.assertEqual([each["state"] for each in status["members"] if each["slot"] == 1],
                         ["active", "joining"])
        self.assertEqual(status["failures_tolerated"], 1)
        array.do("resume")
        self.expect_whole("tank0", "one", "tank2")

    def test_an_export_stands_by(self) -> None:
        socket = self.folder / "socket"
        uri = f"nbd+unix:///?socket={socket}"

        def serve() -> Process:
            socket.unlink(missing_ok=True)
            server = self.spawn("nbdkit", "-f", "-U", socket, "file", "image", log=self.folder / "nbdkit.log")
            wait_until("it listens", socket.is_socket)
            return server

        self.blank("image")
        server = serve()
        self.array.do("spare", "--add", uri)
        server.kill()
        self.await_standbys(("socket", "missing"))
        serve()
        self.await_standbys(("socket", "ready"))
        self.array.do("fail", 1)
        self.assertEqual(self.array.settle()["members"][1]["path"], uri)
        self.array.do("fail", 0)
        self.array.stop()
        self.array.start().expect(self.data)
        self.array.stop()

    def test_an_absent_member_gets_its_delay(self) -> None:
        self.add("one")
        self.array.stop()
        self.array.members[1].unlink()
        self.array.start()
        time.sleep(2.5)  # Longer than the daemon takes to look at its members again.
        self.assertEqual(self.standbys(), [("one", "ready")])
        self.array.do("set", "rebuild-delay=0")
        self.await_standbys()
        self.expect_whole("tank0", "one", "tank2")

    def test_none_is_used_for_an_offline_member_or_with_auto_rebuild_off(self) -> None:
        self.array.do("set", "rebuild-delay=0")
        self.add("one")
        self.array.do("offline", 1)
        self.assertEqual(len(self.array.settle()["standbys"]), 1)
        self.array.do("set", "auto-rebuild=off")
        self.array.do("fail", 1)
        self.assertEqual(len(self.array.settle()["standbys"]), 1)
        self.array.do("replace", 1, "one")
        self.expect_whole("tank0", "one", "tank2")
        self.assertEqual(self.standbys(), [])

    def test_one_that_dies_while_joining_gives_way_to_the_next(self) -> None:
        one, _ = self.add("one", "two")
        self.array.do("set", "job-rate=64K")
        self.array.do("fail", 1)
        self.await_standbys(("two", "ready"))
        os.truncate(one, 0)
        self.array.do("set", "job-rate=0")
        self.await_standbys()
        self.expect_whole("tank0", "two", "tank2")

    def test_a_crash_before_the_list_was_saved(self) -> None:
        self.add("one")
        listed = self.list.read_text()
        self.array.do("set", "job-rate=64K")
        self.array.do("fail", 1)
        self.await_standbys()
        self.array.kill()
        self.list.write_text(listed)
        self.array.start("--set=job-rate=0")
        self.await_standbys()
        self.expect_whole("tank0", "one", "tank2")

    def test_a_crash_after_it_was_labelled_and_before_the_members_knew(self) -> None:
        self.add("one")
        self.array.do("set", "auto-rebuild=off", "job-rate=64K")
        self.array.do("fail", 1)
        self.array.stop()
        kept = {path: path.read_bytes() for path in (
            *self.array.members, self.list, self.array.config, self.config / "tank.disks")}
        self.array.start().do("replace", 1, "one")
        self.array.stop()
        for path, contents in kept.items():
            path.write_bytes(contents)
        self.weft("examine", "one")
        self.array.start()
        self.await_standbys(("one", "ready"))
        self.array.do("set", "auto-rebuild=on", "job-rate=0")
        self.expect_whole("tank0", "one", "tank2")

    def test_kills_at_any_moment(self) -> None:
        slots = ["tank0", "tank1", "tank2"]
        for turn in range(12):
            self.add(f"new{turn}")
            with subprocess.Popen([WEFT, "fail", "tank", "1"], env=self.env, stdout=subprocess.DEVNULL,
                                  stderr=subprocess.DEVNULL):
                time.sleep(0.002 * turn)
                self.array.end(signal.SIGKILL, -signal.SIGKILL)
            self.array.start()
            if slots[1] in self.slots():
                self.array.do("fail", self.folder / slots[1], status=None)
            self.await_standbys()
            slots[1] = f"new{turn}"
            self.assertEqual(self.array.settle()["state"], "healthy")
            self.assertEqual(self.slots(), slots)
        self.expect_whole(*slots)

    def test_a_late_command_for_the_old_member_spares_its_replacement(self) -> None:
        control, hidden = self.runtime / "tank.ctl", self.runtime / "hidden"

        def relay(client: socket.socket, path: Path) -> None:
            with client, socket.socket(socket.AF_UNIX) as daemon:
                daemon.connect(str(path))
                for source, sink in (client, daemon), (daemon, client):
                    head = source.recv(4, socket.MSG_WAITALL)
                    sink.sendall(head + source.recv(int.from_bytes(head, "little"), socket.MSG_WAITALL))

        for turn, verb in enumerate(["fail", "offline", "clear", "replace"]):
            old = self.folder / self.slots()[1]
            others = [self.blank("other")] if verb == "replace" else []
            control.rename(hidden)
            with socket.socket(socket.AF_UNIX) as listener:
                listener.settimeout(PATIENCE)
                listener.bind(str(control))
                listener.listen()
                late = self.spawn(WEFT, verb, "tank", old, *others, log=self.folder / verb)
                relay(listener.accept()[0], hidden)  # It asks which slot that is.
                command = listener.accept()[0]
            hidden.rename(control)
            self.array.do("replace", 1, self.blank(f"new{turn}"))
            self.array.settle()
            relay(command, control)
            self.assertNotEqual(late.wait(), 0)
            self.assertIn("has just passed to another member", (self.folder / verb).read_text())
        self.expect_whole("tank0", "new3", "tank2")


class Identity(StandbyTest):
    def test_it_is_found_under_another_name_and_the_stranger_is_left_alone(self) -> None:
        self.env["WEFT_DEVICES"] = f"{self.folder}/sd?"
        sda, = self.add("sda")
        self.array.stop()
        sda.rename(self.folder / "sdb")
        sda.write_bytes(noise(32 * MIB))
        self.array.start()
        self.await_standbys(("sdb", "ready"))
        self.array.do("fail", 1)
        self.expect_whole("tank0", "sdb", "tank2")
        self.assertEqual(sda.read_bytes(), noise(32 * MIB))

    def test_one_that_was_reused_is_never_written_to(self) -> None:
        raw, btrfs, removed = self.add("raw", "btrfs", "removed")
        overwrite(raw, 1024, b"somebody's data")
        overwrite(btrfs, 65536 + 64, b"_BHRfS_M")  # A signature that leaves the mark whole.
        removed.unlink()
        before = [path.read_bytes() for path in (raw, btrfs)]
        self.array.do("fail", 1)
        self.await_standbys(("raw", "missing"), ("btrfs", "missing"), ("removed", "missing"))
        self.assertEqual(self.slots(), ["tank0", "tank1", "tank2"])
        self.assertIn("not wiped", self.array.do("spare", "--remove", raw).stderr)
        self.array.stop()
        self.assertIn("not wiped", self.array.do("destroy").stderr)
        self.assertEqual([path.read_bytes() for path in (raw, btrfs)], before)

    def test_a_missing_one_is_warned_of_until_it_returns(self) -> None:
        one, = self.add("one")
        one.rename(self.folder / "away")
        self.await_standbys(("one", "missing"))
        page = self.array.do("status", status=3).stdout
        self.assertNotIn("healthy", page.splitlines()[0])
        self.assertIn(f"weft spare tank --remove {one}", page)
        self.assertEqual(self.array.status()["state"], "healthy")
        self.assertIn("warning", self.weft("list").stdout)
        self.assertEqual(self.array.events().count("standby-missing"), 1)
        (self.folder / "away").rename(one)
        self.await_standbys(("one", "ready"))
        self.array.do("status")

    def test_other_commands_see_that_it_is_in_use(self) -> None:
        one, = self.add("one")
        shutil.copy(one, self.folder / "second path")
        for _ in ("running", "stopped"):
            for name in ("one", "second path"):
                self.refused("create", "other", name, "b", "--member-size", "32M", "--force",
                             saying="standby disk of array tank.*weft spare tank --remove")
            self.refused("examine", one, saying="standby disk of array tank")
            self.array.do("stop")
        self.array.stop()
        self.env["WEFT_CONFIG_DIR"] = str(self.folder / "elsewhere")
        self.refused("create", "other", one, "b", "--member-size", "32M", saying="mark of a standby.*--force")

    def test_remove_and_destroy_wipe_the_mark_and_rename_keeps_the_list(self) -> None:
        one, two = self.add("one", "two")
        self.array.do("spare", "--remove", "one")
        self.assertEqual(one.read_bytes(), bytes(32 * MIB))
        self.array.stop()
        self.array.do("rename", "vault")
        vault = Array(self, "vault", self.array.members).start()
        wait_until("it is ready", lambda: vault.status()["standbys"][0]["state"] == "ready")
        vault.stop()
        vault.do("destroy")
        self.assertEqual(two.read_bytes(), bytes(32 * MIB))
        self.assertEqual(list(self.config.iterdir()), [])

    def test_a_damaged_list_is_a_warning_and_is_kept(self) -> None:
        self.add("one")
        self.array.stop()
        self.list.write_text("nonsense\n")
        self.assertIn("tank.standby:1", self.array.start().do("status", status=3).stdout)
        self.refused("spare", "tank", "--add", self.blank("two"), saying="damaged; remove the file")
        self.assertEqual(self.list.read_text(), "nonsense\n")


class Refusals(StandbyTest):
    def test_nothing_changes(self) -> None:
        self.add("one")
        good, used = self.blank("good"), self.blank("used")
        self.run_program("mkswap", used)
        self.blank("tiny", MIB)
        (self.folder / "link").symlink_to(good)
        shutil.copy(self.array.members[0], self.folder / "second path")
        for words, saying in (
                (["--add", "used"], "holds .*swap.*--force"),
                (["--add", "tiny"], "too small"),
                (["--add", "nowhere"], "does not exist"),
                (["--add", "link"], "named twice"),
                (["--add", "one", "--force"], "standby disk of array tank"),
                (["--add", "tank0", "--force"], "in use"),
                (["--add", "second path", "--force"], "another path"),
                (["--remove", "tank0"], "not a standby disk"),
                (["--remove", "one", "--remove", "./one"], "named twice")):
            self.refused("spare", "tank", "--add", good, *words, saying=saying)
        self.refused("migrate", "tank", "--add", "one", "--force", saying="standby disk")
        self.array.do("set", "auto-rebuild=off")
        self.array.do("offline", 1)
        self.refused("spare", "tank", "--add", good, "--add", "tank1", "--force",
                     saying="may yet be needed|in use")
        self.array.do("online", 1)
        self.assertEqual(self.standbys(), [("one", "ready")])
        self.array.stop()
        self.refused("spare", "tank", "--add", good, saying="not running")
        self.array.start("--read-only")
        self.refused("spare", "tank", "--add", good, saying="read-only")
        self.array.stop()
        self.assertEqual(good.read_bytes(), bytes(32 * MIB))
        self.array.start().do("spare", "--add", used, "--force")
        self.assertEqual(self.standbys(), [("one", "ready"), ("used", "ready")])

    def test_one_smaller_than_the_members(self) -> None:
        self.create(2, name="big", size="64M").start()
        self.refused("spare", "big", "--add", "new", "--member-size", "48M", saying="too small")
        self.assertFalse((self.folder / "new").exists())


if __name__ == "__main__":
    main()
