"""The command line: what it accepts, what it refuses, and what it prints."""

import codecs
import json
import os
import signal
from pathlib import Path

from harness import KIB, MIB, WEFT, WEFTD, Array, SystemTest, main, noise, wait_until

NEW = ("--member-size", "32M")


class Create(SystemTest):
    def blank(self, name: str, size: int = 32 * MIB) -> Path:
        with (self.folder / name).open("wb") as file:
            file.truncate(size)
        return self.folder / name

    def untouched_by(self, *words: str | int | Path, saying: str, status: int = 1) -> None:
        def listing() -> list[tuple[Path, int]]:
            return sorted((path, path.lstat().st_mtime_ns) for path in self.folder.rglob("*"))
        before = listing()
        self.refused("create", *words, saying=saying, status=status)
        self.assertEqual(listing(), before)

    def test_member_that_holds_something_needs_force(self) -> None:
        self.run_program("mke2fs", "-q", "-t", "ext4", "fs", "32M")
        self.run_program("sh", "-c", 'echo label: gpt | sfdisk -q "$0"', self.blank("disk"))
        other = self.create(2, name="other")
        for member, held in (("fs", "ext4"), ("disk", "partition table"), (other.members[0].name, "other")):
            self.untouched_by("tank", "new", member, *NEW, saying=f"holds .*{held}.*--force")
        self.weft("create", "tank", "fs", "disk", other.members[0], "--force")
        self.expect_no_other_signature("fs")
        self.expect_no_other_signature("disk")

    def test_force_does_not_pass_the_other_checks(self) -> None:
        running = self.create(2, name="busy").start()
        member = self.blank("a")
        (self.folder / "soft").symlink_to(member)
        (self.folder / "hard").hardlink_to(member)
        self.blank("tiny", MIB)
        cases: tuple[tuple[list[str | int | Path], str], ...] = (
                (["a", running.members[0]], "in use"),
                (["a", "a"], "twice"), (["a", "soft"], "twice"), (["a", "hard"], "twice"),
                (["b", "./b", *NEW], "twice"),
                (["a", "tiny"], "too small.*32 MiB"),
                (["b", "c", "--member-size", "1M"], "too small.*32 MiB"),
                (["a", "b"], "does not exist.*--member-size"),
                (["a", "no/b", *NEW], "folder"),
                (["a", "/dev/weft-no-such-disk", *NEW], "no device"),
                (["a", "."], "not a file"),
                (["a", "b", *NEW, "--code", "raid6"], r"\d"),
                (["a", "b", *NEW, "--code", "riad5"], "raid5"),
                (["a", "b", "c", *NEW, "--width", 9], "width"))
        for words, saying in cases:
            with self.subTest(words):
                self.untouched_by("tank", *words, "--force", saying=saying)
        self.untouched_by("busy", "a", "b", *NEW, "--force", saying="running")
        self.untouched_by("/dev/sdx", "a", saying="name comes first", status=2)

    def test_name_is_taken_until_its_array_is_gone(self) -> None:
        array = self.create(2)
        self.untouched_by("tank", "a", "b", *NEW, saying="exists already.*weft destroy tank")
        for member in array.members:
            member.unlink()
        self.weft("create", "tank", "a", "b", *NEW)

    def test_dry_run_predicts_and_writes_nothing(self) -> None:
        members = [f"m{slot}" for slot in range(7)]
        predicted = self.weft_json("create", "tank", *members, *NEW, "--dry-run")
        self.assertEqual(list(self.folder.iterdir()), [])
        self.assertRegex(self.weft("create", "tank", *members, *NEW).stdout,
                         r"(?s)capacity.*any 2 members.*rebuild.*weft start tank")
        status = Array(self, "tank", members).start().status()
        self.assertEqual((status["size"], status["geometry"]), (predicted["size"], predicted["geometry"]))
        for key in ("failures_tolerated", "domains_tolerated"):
            self.assertEqual(predicted[key], status[key], key)
        self.assertEqual(predicted.keys() & status["geometry"].keys(), {"members"})
        shape = [status["geometry"][key] for key in ("code", "spares", "layout")]
        self.assertEqual(shape, ["raid6", 1, "pddl"])
        self.assertEqual(self.weft_json("model", "--members", 7, *NEW)["size"], status["size"])

    def test_paths_may_hold_anything(self) -> None:
        names = ["a b", "it's \"q\"", "c,d", "café", os.fsdecode(b"\xff%41"), "new\nline\x1b[2J"]
        array = Array(self, "tank", [self.folder / name for name in names])
        domains = [f"--domain=d{i}={names[2 * i]},{names[2 * i + 1]}" for i in range(3)]
        array.do("create", *names, *NEW, *domains)
        data = array.start().fill(MIB)
        paths = [Path(member["path"]).name for member in array.status()["members"]]
        self.assertEqual(paths, [name.replace("\udcff", "\ufffd") for name in names])
        array.do("fail", names[4])
        self.assertIn(r"new\x0aline\x1b[2J", array.do("status", status=3).stdout)
        array.do("online", names[4])
        array.settle()
        self.assertIn(r"\xff%41", array.do("events").stdout)
        array.stop()
        array.start().expect(data)
        array.do("status", status=0)


class Reports(SystemTest):
    def test_status_has_its_keys_and_exit_codes(self) -> None:
        array = self.create(7)
        self.assertIn("weft start tank", array.do("status", status=4).stdout)
        stopped = array.status()
        self.assertEqual((stopped["state"], stopped["pid"], stopped["uri"]), ("healthy", None, None))
        status = array.start().status()
        assert array.daemon
        expected = {"name": "tank", "state": "healthy", "size": stopped["size"], "uri": array.uri,
                    "pid": array.daemon.pid, "device": None, "failures_tolerated": 2,
                    "spares_free": 1, "job": None, "lost": []}
        self.assertEqual({key: status[key] for key in expected}, expected)
        member = {"slot": 6, "path": str(array.members[6]), "state": "active",
                  "errors": {"read": 0, "write": 0, "checksum": 0}}
        self.assertEqual({key: status["members"][6][key] for key in member}, member)
        array.do("status", status=0)
        array.stop()
        for path in array.members[:3]:
            path.unlink()
        self.assertIn("cannot start", array.do("status", status=4).stdout)
        self.assertEqual(array.status()["state"], "failed")

    def test_status_of_all_arrays_gives_the_worst(self) -> None:
        self.assertEqual(self.weft_json("status"), [])
        self.create(2, name="a").start()
        self.create(2, name="b").start().do("fail", 0)
        states = [(each["name"], each["state"]) for each in self.weft_json("status", status=3)]
        self.assertEqual(states, [("a", "healthy"), ("b", "degraded")])

    def test_watch_and_follow_keep_up(self) -> None:
        array = self.create(2).start()
        watched, followed = self.folder / "watched", self.folder / "followed"
        self.spawn(WEFT, "status", "tank", "--watch", log=watched)
        self.spawn(WEFT, "events", "tank", "--follow", "--json", log=followed)
        wait_until("both have begun", lambda: watched.read_text() and followed.read_text())
        array.do("fail", 1)
        wait_until("both show it", lambda: "degraded" in watched.read_text()
                   and "member-failed" in followed.read_text())
        self.assertIn("WRITING", watched.read_text())
        kinds = [json.loads(line)["kind"] for line in followed.read_text().splitlines()]
        self.assertEqual(kinds[:2], ["started", "member-failed"])

    def test_locate_finds_the_byte(self) -> None:
        array = self.create(7).start()
        data = array.fill(4 * MIB)
        offset = 3 * MIB + 70 * KIB + 5
        place = self.weft_json("locate", "tank", offset)
        self.refused("locate", "tank", "1T", saying="beyond|past|outside")
        array.stop()
        self.assertEqual(Path(place["member"]).read_bytes()[place["offset"]:][:64], data[offset:][:64])
        self.assertEqual([each["role"] for each in place["stripe"]], ["data"] * 4 + ["parity"] * 2)

    def test_examine_scan_and_destroy(self) -> None:
        array, other = self.create(3).start(), self.create(2, name="other")
        label = self.weft_json("examine", array.members[2])
        self.assertEqual((label["name"], label["slot"], label["clean"]), ("tank", 2, False))
        self.refused("destroy", "tank", saying="weft stop tank")
        array.stop()
        self.refused("destroy", "tank", *other.members, saying="belongs to array other")
        array.do("destroy")
        self.refused("examine", array.members[0], saying="no Weft label")
        self.refused("start", "tank", saying="no array named tank")
        found = self.weft_json("scan", *array.members, *other.members)
        self.assertEqual([each["path"] for each in found], list(map(str, other.members)))
        array.do("create", *array.members)

    def test_mistakes_say_what_to_do(self) -> None:
        self.create(2)
        self.refused("stauts", saying="did you mean status", status=2)
        self.refused("fail", "tank", saying="MEMBER.*weft fail --help", status=2)
        self.refused("scrub", "tank", "--fast", saying="--fast", status=2)
        self.refused("create", "t", "a", "--strip", "big", saying="not a size", status=2)
        self.refused("attach", "tank", "--nbd", "--ublk", saying="excludes", status=2)
        self.refused("scrub", "tank", saying="not running.*weft start tank")
        for command in ("status", "start", "stop", "scrub", "set", "events", "destroy", "detach"):
            self.refused(command, "tnak", saying="did you mean tank")
        self.refused("start", "tank", "typo", saying="typo")
        self.refused("status", "a b", saying="cannot name an array", status=2)
        self.refused(saying="NAME", status=2, program=WEFTD)

    def test_wrong_path_says_what_to_do(self) -> None:
        self.create(2)
        for command in ("examine typo", "destroy tank typo", "start tank --tls-psk typo",
                        "plan --code file:typo --read 0", "layout --members 7 --svg typo/a.svg"):
            self.refused(*command.split(), saying="typo.*directory; check the path$")
        self.refused("tank", "--tls-psk", "typo", saying="typo.*check the path$", program=WEFTD)
        (self.folder / "blank").write_bytes(bytes(4 * MIB))
        self.refused("examine", "blank", saying="no Weft label.*weft scan")
        self.assertRegex(self.weft("scan", "blank", "typo").stderr, r"\A.*typo.*check the path\n\Z")

    def test_lack_of_privilege_says_what_to_do(self) -> None:
        array = self.create(2)
        self.folder.chmod(0o755)
        for member in array.members:
            member.chmod(0)
        # Root becomes another user, to whom the folders above the program may be closed.
        user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] if os.geteuid() == 0 else []
        first, second = map(str, array.members)
        for words in (["examine", first], ["destroy", "tank", first], ["destroy", "tank"],
                      ["create", "other", first, second]):
            with self.subTest(words):
                self.refused("-C", Path(WEFT).parent, *user, "./weft", *words, program="env",
                             saying="tank0.*denied.*sudo")

    def test_advice_offers_only_what_can_be_done(self) -> None:
        array = self.create(7).start()
        self.assertIn("nothing to rebuild", array.do("rebuild").stdout)
        array.stop()
        page = array.start(*array.members[3:], "--force", "--read-only").do("status", status=4).stdout
        self.assertRegex(page, "(?s)Reads may fail.*read-only.*weft stop tank")
        self.assertNotRegex(page, "weft (replace|online)")

    def test_migration_needs_no_matrix_file(self) -> None:
        matrix = self.folder / "matrix"
        matrix.write_text("1 0 0 1 1\n0 1 0 1 2\n0 0 1 1 4\n")
        array = self.create(6, "--code", "file:matrix", "--spares", 1).start()
        data = array.fill(4 * MIB)
        matrix.unlink()
        array.do("migrate", "--add", "new", *NEW)
        geometry = array.settle()["geometry"]
        self.assertEqual((geometry["code"], geometry["members"]), ("file:matrix", 7))
        array.expect(data)
        self.refused("migrate", "tank", "--width", 6, saying="width 5.*--code")

    def test_naming_a_replacement_never_fails_the_member_it_replaces(self) -> None:
        array = self.create(4).start()
        data = array.fill(4 * MIB)
        array.do("pause")
        array.do("replace", 1, "new", *NEW)
        array.do("fail", "new")
        status = array.status()
        self.assertEqual([member["state"] for member in status["members"]], ["active"] * 4)
        self.assertEqual((status["state"], status["job"]), ("healthy", None))
        array.do("resume")
        array.do("replace", 1, "other", *NEW)
        self.assertEqual(array.settle()["members"][1]["path"], str(self.folder / "other"))
        array.expect(data)

    def test_commands_without_an_array_give_their_keys(self) -> None:
        layout = self.weft_json("layout", "--members", 7, "--code", "raid5", "--width", 3,
                                "--spares", 1, "--strip", "64K", "--tile", "64K")
        self.assertEqual((layout["period_rows"], layout["imbalance"], len(layout["table"])), (7, 1, 7))
        plan = self.weft_json("plan", "--code", "RAID5", "--width", 8, "--write", 2)
        self.assertEqual((plan["reads"], plan["writes"], plan["commands"]), ([2, 7], [2, 7], 4))
        self.assertLessEqual({"size", "rebuild_seconds", "mttdl_hours"},
                             self.weft_json("model", "--members", 12, "--mttf", "100y").keys())


class Settings(SystemTest):
    TEXT = ('# Tuned for the café.\n\njob-rate = "50M"  # by day\nauto-rebuild = false\n'
            'strategy = "gradient"\nwindow = 7\n')

    def settings_from(self, array: Array, contents: bytes) -> dict[str, str]:
        array.config.write_bytes(contents)
        settings: dict[str, str] = self.weft_json("set", "tank")
        return settings

    def test_file_reads_the_same_however_it_was_saved(self) -> None:
        array, text = self.create(2), self.TEXT
        expected = self.settings_from(array, text.encode())
        self.assertEqual([expected[key] for key in ("job-rate", "auto-rebuild", "strategy", "window")],
                         ["50M", "off", "gradient", "7"])
        for variant in (codecs.BOM_UTF8 + text.encode(), text.encode("utf-16"),
                        codecs.BOM_UTF16_BE + text.encode("utf-16-be"), text.encode("cp1252"),
                        text.replace("\n", " \t\r\n\r\n").encode(), text.rstrip().encode(),
                        text.upper().encode(), text.replace('"', "").encode(),
                        text.replace(" = ", "\xa0=\xa0").encode(),
                        text.replace("-", "_").replace("50M", "50 mib/s").encode()):
            with self.subTest(variant):
                self.assertEqual(self.settings_from(array, variant), expected)
                array.do("set", "window=7")
                self.assertEqual(self.weft_json("set", "tank"), expected)

    def test_set_keeps_the_rest_of_the_file(self) -> None:
        array = self.create(2)
        array.config.write_text(self.TEXT)
        array.do("set", "Job_Rate=1G", "threads=2")
        self.assertEqual(array.config.read_text(), self.TEXT.replace("50M", "1G") + 'threads = "2"\n')
        array.start(*array.members, "--set", "window=1").stop()
        self.assertTrue(array.config.read_text().startswith(self.TEXT.replace("50M", "1G")))

    def test_bad_setting_is_named_and_changes_nothing(self) -> None:
        array = self.create(2)
        for line, saying in (('job-rate = "fast"', "job-rate: 'fast' is not a size"),
                             ("job-rat = 1", "job-rat.*did you mean job-rate"),
                             ('threads = "2', "threads"), ("threads = -1", "threads"),
                             ("cache-size = [1]", "cache-size"), ("Window = 3", "window.*line 1"),
                             ("[tank]", "tank.*section")):
            with self.subTest(line):
                array.config.write_text(f"window = 5\n\n{line}\n")
                self.refused("start", "tank", saying=f"{array.config}:3: .*{saying}")
        array.config.write_bytes('members = ["/srv/café/a"]\n'.encode("cp1252"))
        self.refused("start", "tank", saying="tank.toml:1: members.*save the file as UTF-8")
        array.config.write_text("window = 5\n")
        before = array.start(*array.members).do("set").stdout
        self.refused("set", "tank", "window=6", "strategy=best", saying="strategy.*gradient")
        array.config.write_text('window = 6\nthreads = "many"\n')
        self.refused("reload", "tank", saying="tank.toml:2: threads")
        self.refused("set", "tank", "window=8", saying="tank.toml:2: threads")
        assert array.daemon
        array.daemon.send_signal(signal.SIGHUP)
        wait_until("it complains", lambda: "tank.toml:2: threads" in array.log.read_text())
        self.assertEqual(array.do("set").stdout, before)
        array.do("set", "threads=1")  # Which mends the file.
        array.do("reload")
        self.assertEqual(self.weft_json("set", "tank")["window"], "6")

    def test_running_array_takes_settings_and_keeps_its_data(self) -> None:
        array = self.create(7).start("--set", "window=9")
        array.write(noise(MIB), flush=False)
        wanted = {"auto-rebuild": "off", "rebuild-delay": "1h", "job-rate": "10M", "threads": "3",
                  "cache-size": "16M", "strategy": "exhaustive", "objective": "bytes", "window": "0",
                  "member-timeout": "1500ms"}
        array.do("set", *(f"{key}={value}" for key, value in wanted.items()))
        array.do("reload")
        self.assertLessEqual(wanted.items(), self.weft_json("set", "tank").items())
        self.assertGreater((self.runtime / "tank.mem").stat().st_size, 4 * MIB)
        array.kill()
        self.assertLessEqual(wanted.items(), self.weft_json("set", "tank").items())
        array.start().expect(noise(MIB))


if __name__ == "__main__":
    main()
