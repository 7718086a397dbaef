"""Rebuild, replace, catch-up, scrub and migration, as the operator runs them."""

from pathlib import Path
from typing import Any

from harness import KIB, MIB, Array, SystemTest, main, noise, overwrite, wait_until


def traffic(status: Any, direction: str) -> int:
    return sum(member["traffic"][direction] for member in status["members"])


class Repairs(SystemTest):
    def test_fio_across_fail_rebuild_replace_and_scrub(self) -> None:
        array = self.create(7).start()
        data = array.fill(32 * MIB)
        with array.under_load("--offset=16M", "--size=16M"):
            array.do("fail", 2)
            status = array.settle()
            self.assertEqual((status["state"], status["spares_free"]), ("spared", 0))
            self.assertEqual(status["failures_tolerated"], 2)
            self.assertIn("weft replace tank 2 NEW", array.do("status", status=3).stdout)
            array.do("replace", array.members[2], "new", "--member-size", "32M")
            status = array.settle()
            self.assertEqual((status["state"], status["spares_free"]), ("healthy", 1))
            array.do("scrub")
            self.assertEqual(array.settle()["last_job"]["damaged_blocks"], 0)
        array.stop()
        self.assertIn("/new", array.config.read_text())
        array.start("new", *array.members[3:]).expect(data[:16 * MIB])

    def test_member_that_was_away_catches_up_on_what_it_missed(self) -> None:
        array = self.create(7).start()
        data = array.fill(64 * MIB)
        array.stop()
        away = array.members[1].rename(self.folder / "away")
        array.start().write(noise(MIB, 2))
        self.assertGreater(array.status()["rebuild_in_seconds"], 0)
        self.refused("wait", "tank", "--timeout", "50ms", saying="time is up")
        away.rename(array.members[1])
        status = array.settle()
        self.assertEqual(status["state"], "healthy")
        self.assertLess(status["members"][1]["traffic"]["bytes_written"], 8 * MIB)
        array.stop()
        array.start(*array.members[:5]).expect(noise(MIB, 2) + data[MIB:])

    def test_online_takes_back_a_failed_member_and_rebuild_starts_by_hand(self) -> None:
        array = self.create(7).start("--set", "auto-rebuild=off")
        array.do("fail", 4)
        data = array.fill(4 * MIB)
        self.assertEqual(array.settle()["state"], "degraded")
        self.assertIn("weft rebuild tank", array.do("status", status=3).stdout)
        array.do("online", 4)
        self.assertEqual(array.settle()["state"], "healthy")
        array.do("fail", 0)
        array.do("rebuild")
        self.assertEqual(array.settle()["state"], "spared")
        array.expect(data)

    def test_steps_that_would_lose_data_are_refused(self) -> None:
        array = self.create(3, "--code", "raid5", size="40M").start()
        data = array.fill(MIB)
        array.do("fail", 0)
        self.refused("fail", "tank", 1, saying="could not be read")
        self.refused("fail", "tank", 9, saying="not a member.*weft status tank")
        self.refused("replace", "tank", 0, "small", "--member-size", "32M", saying="small")
        self.assertFalse((self.folder / "small").exists())
        self.refused("replace", "tank", 0, array.members[1], "--force", saying="in use")
        self.run_program("mke2fs", "-q", "-t", "ext4", "used", "40M")
        self.refused("replace", "tank", 0, "used", saying="ext4.*--force")
        array.do("replace", 0, "used", "--force")
        self.assertEqual(array.settle()["state"], "healthy")
        self.expect_no_other_signature("used")
        array.expect(data)

    def test_failed_member_can_be_its_own_replacement(self) -> None:
        array = self.create(3, "--code", "raid5").start()
        data = array.fill(MIB)
        array.do("fail", 0)
        self.refused("replace", "tank", 0, array.members[0], saying="label of array tank.*--force")
        array.do("replace", 0, array.members[0], "--force")
        self.assertEqual(array.settle()["state"], "healthy")
        array.do("fail", 1)
        array.expect(data)

    def test_replacement_that_vanishes_fails_the_job_and_costs_nothing(self) -> None:
        array = self.create(7).start("--set", "job-rate=48K")
        data = array.fill(32 * MIB)
        array.do("replace", 3, "new", "--member-size", "32M")
        array.await_progress()
        (self.folder / "new").write_bytes(b"")
        array.do("set", "job-rate=0")
        self.refused("wait", "tank", saying="replace failed")
        self.assertEqual(array.status()["state"], "healthy")
        array.expect(data)

    def test_scrub_counts_then_repairs(self) -> None:
        array = self.create(7).start()
        array.fill(4 * MIB)
        parity = self.weft_json("locate", "tank", MIB)["stripe"][-1]
        self.assertEqual(parity["role"], "parity")
        array.stop()
        overwrite(Path(parity["member"]), parity["offset"], b"rot")
        array.start()
        array.do("scrub", "--check-only")
        self.refused("wait", "tank", saying="found 1 damaged.*weft scrub tank")
        for damaged in (1, 0):
            array.do("scrub")
            status = array.settle()
            self.assertEqual(status["last_job"]["damaged_blocks"], damaged)
            self.assertEqual(status["last_job"]["repaired_blocks"], damaged)
        self.assertEqual([m["slot"] for m in status["members"] if m["errors"]["checksum"]],
                         [parity["slot"]])

    def test_rate_shown_is_the_work_done_and_not_the_free_space_passed(self) -> None:
        array = self.create(7, size="2G").start()
        for offset in range(0, array.status()["size"] - 64 * MIB, 64 * MIB):
            array.write(noise(256 * KIB), offset, flush=False)
        array.write(noise(4 * KIB))
        array.do("set", "job-rate=1M")
        array.do("scrub")
        wait_until("it has a pace", lambda: array.status()["job"]["seconds_left"] is not None)
        job = array.status()["job"]
        self.assertGreater(job["done_bytes"], 32 * MIB)
        self.assertLess(job["bytes_per_second"], 4 * MIB)

    def test_job_pauses_outlives_a_kill_and_is_cancelled(self) -> None:
        array = self.create(7)
        array.do("set", "job-rate=256K")
        array.start().fill(32 * MIB)
        array.do("scrub")
        array.await_progress()
        array.do("pause")
        self.assertIn("weft resume tank", array.do("status").stdout)
        array.kill()
        job = array.start().status()["job"]
        self.assertEqual((job["kind"], job["paused"]), ("scrub", True))
        array.do("resume")
        self.assertFalse(array.status()["job"]["paused"])
        array.do("scrub", "--cancel")
        wait_until("the scrub ends", lambda: array.status()["job"] is None)


class Migrations(SystemTest):
    def migrate_through_a_kill(self, array: Array, *flags: str | int) -> Any:
        """fio cannot reconnect, so it runs on each side of the kill, and verifies across it."""
        across = array.fio("--offset=8M", "--size=8M", f"--randseed={len(flags)}")
        array.do("set", "job-rate=256K")
        with array.under_load("--offset=16M", "--size=8M"):
            array.do("migrate", *flags)
            array.await_progress()
        self.run_program(*across, "--do_verify=0")
        self.assertEqual(array.status()["job"]["kind"], "migrate")
        array.kill()
        array.start()
        with array.under_load("--offset=16M", "--size=8M"):
            array.do("set", "job-rate=0")
            status = array.settle()
        self.run_program(*across, "--verify_only")
        self.assertEqual(status["state"], "healthy")
        return status

    def test_raid5_to_evenodd_to_raid6_under_fio_and_kill_9(self) -> None:
        array = self.create(5, "--code", "raid5", "--layout", "left-symmetric").start()
        size = array.status()["size"]
        data = array.fill(40 * MIB)
        added = [f"--add=more{i}" for i in range(4)]
        status = self.migrate_through_a_kill(array, *added, "--member-size", "32M", "--code",
                                             "evenodd", "--layout", "pddl", "--spares", 1)
        shape = [status["geometry"][key] for key in ("code", "layout", "members", "spares")]
        self.assertEqual(shape, ["evenodd", "pddl", 9, 1])
        self.assertGreater(status["size"], size)
        status = self.migrate_through_a_kill(array, "--remove", 0, "--remove", "more3", "--code",
                                             "raid6", "--size", 64 * MIB)
        self.assertEqual((status["geometry"]["code"], status["size"]), ("raid6", 64 * MIB))
        array.stop()
        array.start(*[member["path"] for member in status["members"]][2:])
        self.assertEqual(len(array.status()["members"]), 7)
        array.expect(data[:8 * MIB])
        array.expect(data[24 * MIB:], 24 * MIB)

    def test_regroup_restores_redundancy_without_a_spare(self) -> None:
        array = self.create(9, "--layout", "prime-groups", "--code", "raid5", "--width", 3).start()
        data = array.fill()
        self.refused("migrate", "tank", "--regroup", saying="nothing to regroup")
        array.do("fail", 4)
        self.assertIn("--regroup", array.do("status", status=3).stdout)
        array.do("migrate", "--regroup")
        status = array.settle()
        self.assertEqual((status["state"], status["size"]), ("healthy", len(data)))
        array.stop()
        array.members[4].unlink()
        array.members[7].unlink()
        array.start().expect(data)

    def test_migration_moves_little_more_than_the_data(self) -> None:
        array = self.create(5, "--code", "raid5", "--width", 5, size="64M").start()
        size = len(array.fill())
        array.stop()
        array.start()
        flags = ["--add=a", "--add=b", "--member-size=64M", "--code=raid6", "--width=7"]
        self.assertEqual(self.weft_json("migrate", "tank", *flags)["bytes_to_move"], size)
        status = array.settle()
        read = traffic(status, "bytes_read") / size
        written = traffic(status, "bytes_written") / (size * 7 / 5)
        print(f"# migration read {read:.3f} times the data, wrote {written:.3f} times the stripes")
        self.assertLessEqual(read, 1.1)
        self.assertLessEqual(written, 1.2)

    def test_larger_replacements_give_more_room(self) -> None:
        array = self.create(3, "--code", "raid5").start()
        data = array.fill()
        for slot in range(3):
            array.do("replace", slot, f"large{slot}", "--member-size", "64M")
            array.settle()
        array.do("migrate")
        self.assertGreater(array.settle()["size"], 1.9 * len(data))
        array.expect(data + bytes(MIB))

    def test_members_keep_their_domains(self) -> None:
        domains = [f"--domain=d{i}={2 * i},{2 * i + 1}" for i in range(4)]
        array = self.create(8, *domains, "--code", "raid5", "--width", 3, "--spares", 0).start()
        self.refused("migrate", "tank", "--add", "new", "--member-size", "32M", saying="--domain")
        array.do("migrate", "--remove", 0, "--remove", 1, "--size", "16M")
        found = array.settle()["geometry"]["domains"]
        self.assertEqual([(domain["label"], domain["slots"]) for domain in found],
                         [("d1", [0, 1]), ("d2", [2, 3]), ("d3", [4, 5])])

    def test_refusals_and_dry_runs_change_nothing(self) -> None:
        array = self.create(7).start()
        size = array.status()["size"]
        array.write(noise(4 * KIB), size - 4 * KIB)
        before = array.status()["geometry"]
        self.refused("migrate", "tank", "--code", "raid5", saying="--force")
        self.refused("migrate", "tank", "--code", "rs:3", saying="--size")
        self.refused("migrate", "tank", "--code", "rs:3", "--size", "16M", saying="beyond|past")
        self.refused("migrate", "tank", "--add", "nowhere", saying="does not exist")
        self.refused("migrate", "tank", "--add", array.members[0], saying="in use")
        grow = ["--add", "new", "--member-size", "32M"]
        preview = self.weft_json("migrate", "tank", *grow, "--dry-run")
        self.assertEqual(preview["before"]["size"], size)
        self.assertFalse((self.folder / "new").exists())
        status = array.status()
        self.assertEqual((status["geometry"], status["job"]), (before, None))
        array.do("pause")
        array.do("migrate", *grow)
        self.refused("migrate", "tank", "--strip", "16K", saying="under way.*weft wait tank")
        array.do("resume")
        self.assertEqual(array.settle()["size"], preview["after"]["size"])


if __name__ == "__main__":
    main()
