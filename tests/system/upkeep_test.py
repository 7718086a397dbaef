"""The daily commands, list, offline, clear and migrate --cancel, and what status says of them."""

import socket
import struct
import threading
import time

from harness import MIB, SystemTest, main, noise, overwrite, wait_until


class Looking(SystemTest):
    def test_list(self) -> None:
        self.assertEqual(self.weft_json("list"), [])
        self.assertIn("no arrays", self.weft("list").stdout)
        self.create(2, name="idle")
        array = self.create(3).start()
        array.fill(4 * MIB)
        (self.config / "broken.toml").write_text("nonsense")
        wait_until("the space is counted", lambda: array.status()["used"] == 4 * MIB)
        rows = [line.split() for line in self.weft("list").stdout.splitlines()]
        self.assertEqual([row[:2] for row in rows], [
            ["NAME", "STATE"], ["broken", "unavailable"], ["idle", "stopped"], ["tank", "healthy"]])
        self.assertEqual(rows[3][3:], ["4MiB", "-"])
        _, idle, tank = self.weft_json("list")
        self.assertEqual((idle["running"], idle["state"]), (False, "healthy"))
        self.assertEqual((tank["size"], tank["used"], tank["device"]), (array.status()["size"], 4 * MIB, None))
        self.refused("list", "tank", saying="not expected", status=2)

    def test_hints_offer_only_what_helps(self) -> None:
        array = self.create(5, "--code", "raid5", "--width", "3", "--spares", "1").start()
        array.fill(MIB)
        place = self.weft_json("locate", "tank", 0)
        overwrite(array.members[place["slot"]], place["offset"], noise(4096, 7))
        array.do("scrub", "--check-only")
        array.do("wait", status=1)
        page = array.do("status", status=3).stdout
        self.assertIn("to repair it: weft scrub tank", page)
        self.assertNotIn("weft replace", page)
        self.assertIn("are being repaired", array.do("clear", place["slot"]).stdout)
        wait_until("it is repaired", lambda: array.status()["failures_tolerated"] == 1)
        self.assertIn("may have been repaired since", array.do("status").stdout)
        array.do("fail", 1)
        self.assertIn("has failed, and is still out", array.do("wait").stdout)
        self.assertIn("a replace job", array.do("online", 1).stdout)
        self.assertIn("replace done", array.do("wait").stdout)
        array.do("fail", 1)
        array.do("wait")
        array.do("replace", 1, "new", "--member-size", "32M")
        self.assertNotIn("still out", array.do("wait").stdout)
        self.assertNotIn("out of date", self.weft("scan", array.members[0], "new").stdout)
        self.assertIn("out of date", self.weft("scan", array.members[1], "new").stdout)

    def test_the_last_scrub_outlasts_other_jobs_and_a_restart(self) -> None:
        array = self.create(3).start()
        array.fill(MIB)
        self.assertEqual((array.status()["last_scrub"], array.status()["format"]), (None, 2))
        place = self.weft_json("locate", "tank", 0)
        overwrite(array.members[place["slot"]], place["offset"], noise(4096, 7))
        began = int(time.time())
        array.do("scrub")
        scrub = array.settle()["last_scrub"]
        self.assertGreaterEqual(scrub["time"], began)
        self.assertEqual([scrub[f"{key}_blocks"] for key in ("damaged", "repaired", "lost")], [1, 1, 0])
        array.do("replace", 0, "new", "--member-size", "32M")
        array.settle()
        array.stop()
        self.assertEqual(array.start().status()["last_scrub"], scrub)
        self.assertRegex(array.do("status").stdout, r"last scrub +\d{4}-.*1 block damaged, 1 repaired")

    def test_settings(self) -> None:
        array = self.create(2).start()
        array.do("set", "probe-interval=off", "error-limit=OFF", "error-window=2d", "slow-limit=1.5s",
                 "slow-time=90")
        for bad, saying in (("probe-interval=10ms", "from 1s, or off"), ("error-limit=-1", "whole number"),
                            ("error-window=0", "out of range"), ("slow-limit=fast", "slow-limit"),
                            ("slow-time=off", "slow-time")):
            self.refused("set", "tank", "error-limit=9", bad, saying=saying)
        wanted = {"probe-interval": "0s", "error-limit": "0", "error-window": "48h",
                  "slow-limit": "1500ms", "slow-time": "90s"}
        for _ in ("in force", "on file"):
            self.assertLessEqual(wanted.items(), self.weft_json("set", "tank").items())
            array.do("stop")

    def test_an_older_daemon_is_given_old_commands_in_its_version(self) -> None:
        self.create(2)
        self.runtime.mkdir(exist_ok=True)
        versions = []

        def refuse_twice(listener: socket.socket) -> None:
            for _ in range(2):
                with listener.accept()[0] as client:
                    versions.append(client.recv(4096)[4])
                    client.sendall(struct.pack("<I", 6) + b"\x01\x05\x02no\x00")

        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(self.runtime / "tank.ctl"))
            listener.listen()
            server = threading.Thread(target=refuse_twice, args=[listener], daemon=True)
            server.start()
            self.refused("pause", "tank", saying="no")
            self.refused("clear", "tank", saying="no")
            server.join()
        self.assertEqual(versions, [1, 2])


class Members(SystemTest):
    def test_offline_lasts_until_online_and_starts_no_rebuild(self) -> None:
        array = self.create(7).start("--set=rebuild-delay=0")
        array.do("offline", array.members[3])
        data = array.fill(2 * MIB)
        array.stop()
        status = array.start("--set=rebuild-delay=0").settle()
        member = status["members"][3]
        self.assertEqual((member["state"], member["offline"], member["spared"]), ("absent", True, False))
        self.assertEqual((status["state"], status["spares_free"]), ("degraded", 1))
        self.assertIn("weft online tank 3", array.do("status", status=3).stdout)
        event, = (each for each in self.weft_json("events", "tank") if each["kind"] == "member-offline")
        self.assertEqual(event["slot"], 3)
        self.assertRegex(array.do("events").stdout, r"member-offline .*[Ss]lot 3")
        array.do("online", 3)
        self.assertEqual(array.settle()["state"], "healthy")
        array.expect(data)

    def test_a_boot_does_not_wait_for_an_offline_member(self) -> None:
        array = self.create(3).start()
        array.do("offline", 0)
        array.stop()
        array.members[0].unlink()
        (self.runtime / "tank.lock").unlink()
        array.start("--set=member-wait=1h", env={"NOTIFY_SOCKET": str(self.folder / "nobody")})
        self.assertNotIn("late members", array.log.read_text())

    def test_offline_refuses(self) -> None:
        array = self.create(3, "--code", "raid5", "--spares", 0)
        self.refused("offline", "tank", 0, saying="not running")
        data = array.start().fill(4 * MIB)
        self.refused("offline", "tank", 9, saying="not a member")
        self.refused("offline", "tank", saying="MEMBER is required", status=2)
        array.do("offline", 0)
        self.refused("offline", "tank", 1, saying="could not be read.*weft")
        array.do("pause")
        array.do("replace", 0, "new", "--member-size", "32M")
        self.refused("offline", "tank", "new", saying="still joining.*weft wait")
        array.expect(data)

    def test_clear(self) -> None:
        array = self.create(3).start()
        array.fill(4 * MIB)
        places = [self.weft_json("locate", "tank", offset) for offset in range(0, MIB, 68 * 1024)]
        for slot in (0, 1):
            place = next(each for each in places if each["slot"] == slot)
            overwrite(array.members[slot], place["offset"], noise(4096, 7))
        array.do("scrub")

        def errors() -> list[int]:
            return [member["errors"]["checksum"] for member in array.settle()["members"]]

        self.assertEqual(errors(), [1, 1, 0])
        for name in ("9", ""):
            self.refused("clear", "tank", name, saying="not a member")
        array.do("clear", array.members[1])
        self.assertEqual(errors(), [1, 0, 0])
        array.do("clear")
        array.stop()
        self.refused("clear", "tank", saying="not running")
        array.start()
        self.assertEqual(errors(), [0, 0, 0])

    def test_a_migration_is_cancelled(self) -> None:
        array = self.create(4, "--code", "raid5", "--spares", 0).start()
        data = array.fill(16 * MIB)
        before = array.status()
        self.refused("migrate", "tank", "--cancel", saying="migrat")
        array.do("set", "job-rate=256K")
        array.do("migrate", "--add", "new", "--add", "newer", "--member-size", "32M", "--code", "raid6",
                 "--width", 6)
        array.await_progress()
        for flags in (["--code", "raid5"], ["--add", "x"], ["--size", "1M"], ["--regroup"], ["--dry-run"]):
            self.refused("migrate", "tank", "--cancel", *flags, saying="excludes", status=2)
        array.do("pause")
        self.assertFalse(array.status()["cancelling"])
        array.do("migrate", "--cancel")
        self.assertTrue(array.status()["cancelling"])
        self.assertRegex(array.do("status", status=None).stdout, "back to +raid5")
        array.do("set", "job-rate=0")
        array.do("resume")
        after = array.settle()
        for key in ("geometry", "size", "state", "cancelling"):
            self.assertEqual(after[key], before[key])
        self.assertEqual(len(after["members"]), 4)
        array.expect(data)


if __name__ == "__main__":
    main()
