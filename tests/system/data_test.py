"""What goes in comes out, whatever happens to members and to the daemon."""

import itertools
import os
import random
import re
import shutil
import unittest
from pathlib import Path

from harness import (GIB, KIB, MIB, TIB, TOP, WEFTD, Array, SystemTest, copy_sparse, main, nbd,
                     noise, overwrite, wait_until)

# Each at a narrow width, with the number of losses that it must tolerate there.
CODES = [("raid0", 2, 0), ("raid5", 3, 1), ("raid6", 4, 2), ("rs:3", 5, 3), ("mirror", 3, 2),
         ("raid10", 4, 1), ("raid51", 6, 3), ("evenodd", 5, 2), ("rdp", 4, 2), ("xcode", 5, 2),
         ("evenodd3", 5, 3), ("star", 5, 3), ("weaver2", 4, 2), ("weaver3", 6, 3),
         ("liberation", 4, 2), ("blaum-roth", 4, 2), ("cauchy:2", 4, 2), ("ida:2", 4, 2),
         ("raid5+spidre", 3, 1)]


def churn(array: Array, model: bytearray, seed: int, count: int) -> None:
    """Random reads and writes, the same on the array and on a plain buffer."""
    dice = random.Random(seed)
    with array.connect() as handle:
        for _ in range(count):
            size = 512 * dice.choice([1, 3, 8, 24, 200])
            offset = 512 * dice.randrange((len(model) - size) // 512)
            if dice.random() < 0.5:
                array.test.assertTrue(handle.pread(size, offset) == model[offset:offset + size])
            else:
                model[offset:offset + size] = dice.randbytes(size)
                handle.pwrite(model[offset:offset + size], offset)
        handle.flush()


class MissingMembers(SystemTest):
    def test_every_code_with_every_tolerable_set_missing(self) -> None:
        for index, (code, width, tolerance) in enumerate(CODES):
            with self.subTest(code):
                array = self.create(width, "--code", code, "--width", width, "--spares", 0,
                                    "--strip", "16K", name=f"code{index}")
                array.do("set", "cache-size=1M", "threads=1")
                model = bytearray(512 * KIB)
                churn(array.start(), model, index, 60)
                self.assertEqual(array.status()["failures_tolerated"], tolerance)
                array.stop()
                for lost in range(tolerance + 1):
                    for kept in itertools.combinations(array.members, width - lost):
                        self.survive_on(array, kept, bytearray(model))

    def survive_on(self, array: Array, kept: tuple[Path, ...], model: bytearray) -> None:
        copies = self.folder / "copies"
        shutil.rmtree(copies, ignore_errors=True)
        copies.mkdir()
        copy_sparse(kept, copies)
        array.start(*copies.iterdir())
        array.expect(model)
        churn(array, model, len(kept), 20)
        array.stop()
        array.start(*copies.iterdir()).expect(model)
        array.stop()

    def test_ext4_image_survives_two_of_seven_deleted(self) -> None:
        array = self.create(7).start()
        size = array.status()["size"]
        self.run_program("mke2fs", "-q", "-t", "ext4", "-d", TOP / "lib", "ext4", f"{size // KIB}k")
        self.run_program("nbdcopy", "ext4", array.uri)
        compare = ("qemu-img", "compare", "-f", "raw", "-F", "raw", "ext4", array.uri)
        self.run_program(*compare)
        array.stop()
        array.members[1].unlink()
        array.members[4].unlink()
        array.start()
        self.run_program(*compare)
        array.do("status", status=3)

    def test_fio_verifies_at_depth_32(self) -> None:
        self.run_program(*self.create(7).start().fio("--size=24M"))

    def test_members_assemble_in_any_order_under_any_names(self) -> None:
        array = self.create(7).start()
        data = array.fill(4 * MIB)
        array.stop()
        moved = [path.rename(self.folder / f"moved{6 - slot}")
                 for slot, path in enumerate(array.members)]
        array.start(*sorted(moved)).expect(data)
        array.stop()
        status = array.start().status()  # It remembered them.
        self.assertEqual([member["path"] for member in status["members"]], list(map(str, moved)))
        self.assertEqual(status["state"], "healthy")

    def test_too_few_members_names_the_missing_slots(self) -> None:
        array = self.create(7)
        kept = [array.members[slot] for slot in (0, 2, 4, 6)]
        self.refused("start", "tank", *kept, saying=r"1\b.*\b3\b.*\b5\b")
        self.assertEqual(array.start().status()["state"], "healthy")

    def test_whole_domain_deleted(self) -> None:
        domains = [f"--domain=shelf{i}={3 * i},{3 * i + 1},{3 * i + 2}" for i in range(4)]
        array = self.create(12, *domains).start()
        self.assertGreaterEqual(array.status()["domains_tolerated"], 1)
        model = bytearray(array.fill(16 * MIB))
        array.stop()
        for member in array.members[3:6]:
            member.unlink()
        churn(array.start(), model, 1, 300)
        array.stop()
        array.start().expect(model)


class Damage(SystemTest):
    def checksum_errors(self, array: Array) -> list[bool]:
        return [member["errors"]["checksum"] > 0 for member in array.status()["members"]]

    def test_member_overwritten_with_noise(self) -> None:
        array = self.create(7).start()
        data = array.fill(16 * MIB)
        array.stop()
        overwrite(array.members[2], MIB, noise(30 * MIB, 2))  # All but its labels.
        array.start().expect(data)
        self.assertEqual(self.checksum_errors(array), [slot == 2 for slot in range(7)])
        array.stop()
        overwrite(array.members[5], 0, noise(32 * MIB, 3))
        array.start().expect(data)
        self.assertEqual(array.status()["members"][5]["state"], "absent")

    def test_old_copy_of_a_member_put_back(self) -> None:
        array = self.create(7).start()
        array.fill(8 * MIB, seed=1)
        copy_sparse([array.members[3]], self.folder / "old")
        data = array.fill(8 * MIB, seed=2)
        array.stop()
        (self.folder / "old").rename(array.members[3])
        array.start().expect(data)
        array.settle()
        array.stop()
        array.start(*array.members[2:]).expect(data)

    def test_write_beside_a_rotten_block(self) -> None:
        array = self.create(4, "--code", "raid5", "--width", 4, "--strip", "4K").start()
        model = bytearray(array.fill(MIB))
        rotten = self.weft_json("locate", "tank", 4 * KIB)
        array.stop()
        overwrite(Path(rotten["member"]), rotten["offset"], b"rot")
        array.start()
        for offset in (0, 8 * KIB, 5 * KIB):
            model[offset:offset + 512] = noise(512, offset)
            array.write(bytes(model[offset:offset + 512]), offset)
        array.expect(model)
        array.stop()
        for lost in array.members:
            array.start(*(path for path in array.members if path != lost), "--read-only")
            array.expect(model)
            array.stop()

    def test_damage_beyond_the_code_is_listed_and_heals(self) -> None:
        array = self.create(3, "--code", "raid5").start()
        data = array.fill(MIB)
        stripe = self.weft_json("locate", "tank", 0)["stripe"]
        array.stop()
        for place in (stripe[0], stripe[-1]):
            overwrite(Path(place["member"]), place["offset"], b"rot")
        array.start().do("scrub")
        self.refused("wait", "tank", saying="1 lost|2 lost")
        self.assertEqual(array.status()["lost"], [[0, 4 * KIB]])
        self.assertIn("backup", array.do("status", status=4).stdout)
        with self.assertRaisesRegex(nbd.Error, "EIO"):
            array.read(512)
        array.expect(data[4 * KIB:], 4 * KIB)
        array.write(data[:4 * KIB])
        array.expect(data)
        array.do("status", status=0)

    def test_lost_data_comes_back_with_its_member_unless_it_is_written_off(self) -> None:
        for name in ("kept", "dropped"):
            array = self.create(4, "--code", "raid5", "--width", 3, "--spares", 1, name=name)
            data = array.start().fill(MIB)
            stripe = self.weft_json("locate", name, 0)["stripe"]
            array.stop()
            overwrite(Path(stripe[0]["member"]), stripe[0]["offset"], b"rot")
            array.start().do("fail", stripe[-1]["slot"])
            self.refused("wait", name, saying="1 lost")
            self.assertIn(f"weft write-off {name}", array.do("status", status=4).stdout)
            if name == "dropped":
                array.do("write-off")
                self.refused("wait", name, saying="1 lost")
            array.do("online", stripe[-1]["slot"])
            array.do("wait")
            self.assertEqual(array.status()["lost"], [[0, 4 * KIB]] if name == "dropped" else [])
            if name == "kept":
                array.expect(data)
            array.expect(data[4 * KIB:], 4 * KIB)

    def test_full_file_system_ejects_nobody(self) -> None:
        small = self.folder / "small"
        small.mkdir()
        if self.run_program("mount", "-t", "tmpfs", "-o", "size=96M", "weft", small,
                            status=None).returncode != 0:
            self.skipTest("mounting a small tmpfs needs root")
        self.addCleanup(self.run_program, "umount", "--lazy", small)
        array = Array(self, "tank", [small / str(slot) for slot in range(7)])
        array.do("create", *array.members, "--member-size", "32M")
        array.start("--set", "cache-size=4M")
        before = array.fill(2 * MIB)
        with (small / "ballast").open("wb") as ballast:
            os.posix_fallocate(ballast.fileno(), 0, shutil.disk_usage(small).free - 2 * MIB)
        data = noise(24 * MIB, 2)
        with self.assertRaisesRegex(nbd.Error, "ENOSPC|EIO"):
            array.write(data, 2 * MIB)
        self.assertEqual({member["state"] for member in array.status()["members"]}, {"active"})
        (small / "ballast").unlink()
        array.write(data, 2 * MIB)
        array.do("status", status=0)
        array.stop()
        array.start(*array.members[2:]).expect(before + data)


class Kills(SystemTest):
    def test_kill_9_twice_loses_nothing_acknowledged(self) -> None:
        array = self.create(7).start()
        model = bytearray(array.fill(4 * MIB))
        dice = random.Random(1)
        for _ in range(2):
            with array.connect() as handle:
                for _ in range(100):
                    offset = 512 * dice.randrange(8000)
                    model[offset:offset + 6 * KIB] = dice.randbytes(6 * KIB)
                    handle.pwrite(model[offset:offset + 6 * KIB], offset)
                handle.trim(64 * KIB, 128 * KIB)
                model[128 * KIB:192 * KIB] = bytes(64 * KIB)
                array.kill()
            array.start()
        array.kill()
        array.start().expect(model)

    def test_memory_file_of_an_older_activation_is_never_replayed(self) -> None:
        array = self.create(7).start()
        array.write(noise(16 * KIB, 1), flush=False)
        array.kill()
        memory = self.runtime / "tank.mem"
        self.assertEqual(memory.stat().st_mode & 0o777, 0o600)
        stale = memory.read_bytes()
        self.assertIn(noise(4 * KIB, 1), stale)
        newer = array.start().fill(16 * KIB, seed=2)
        array.stop()
        memory.write_bytes(stale)
        array.start().expect(newer)


class Scale(SystemTest):
    def create_huge(self, name: str, size: str) -> Array:
        with (self.folder / "probe").open("wb") as probe:
            try:
                probe.truncate(25 * TIB)
            except OSError:
                self.skipTest("this file system has no room for sparse files of 25 TiB")
        return self.create(7, name=name, size=size)

    def test_create_on_16_tib_members_touches_little(self) -> None:
        array = self.create_huge("tank", "16T")
        self.assertLess(max(path.stat().st_blocks * 512 for path in array.members), 16 * MIB)
        size = array.start().status()["size"]
        self.assertGreater(size, 0.98 * 4 * 16 * TIB)
        array.expect(bytes(MIB), size - MIB)

    @unittest.skipIf(re.search(rb"__[at]san_init", Path(WEFTD).read_bytes()),
                     "a sanitizer's own memory would be counted")
    def test_resident_memory_follows_the_cache_on_100_tib(self) -> None:
        array = self.create_huge("tank", "25T").start("--set", "cache-size=16M")
        size = array.status()["size"]
        self.assertGreater(size, 98 * TIB)
        dice = random.Random(1)
        offsets = [dice.randrange(size // GIB) * GIB + 4 * KIB * i for i in range(1500)]
        with array.connect() as handle:
            for offset in offsets:
                handle.pwrite(noise(4 * KIB, offset), offset)
            for offset in offsets:
                self.assertTrue(handle.pread(4 * KIB, offset) == noise(4 * KIB, offset))
        array.fill(64 * MIB)
        memory = Path(f"/proc/{array.status()['pid']}/status").read_text()
        peak = int(re.findall(r"VmHWM:\s*(\d+)", memory)[0]) * KIB
        print(f"# peak resident memory {peak / MIB:.1f} MiB, with a cache of 16 MiB")
        self.assertLessEqual(peak, (16 + 64) * MIB)


if __name__ == "__main__":
    main()
