"""Remote members that die, fall silent, come back changed, or are wanted by two daemons."""

import os
import re
import signal
from pathlib import Path
from typing import Any

import nbd  # type: ignore[import]

from harness import MIB, WEFT, WEFTD, Array, SystemTest, await_serving, main, noise, wait_until
from hosts import INSIDE, Host, Server, child_of, create_on, enter_namespace


def states(array: Array) -> list[str]:
    return [member["state"] for member in array.status()["members"]]


def written(status: Any) -> list[int]:
    return [member["traffic"]["bytes_written"] for member in status["members"]]


def wait_for_health(array: Array) -> None:
    wait_until("the array is healthy", lambda: array.status()["state"] == "healthy")


class Outages(SystemTest):
    def test_fio_while_hosts_are_killed_cut_off_and_brought_back(self) -> None:
        hosts = [Host(self, *each) for each in enumerate(["nbdkit", "qemu-nbd", "nbdkit"])]
        servers = [server for host in hosts for server in host.servers]
        array = create_on(self, servers, "--code", "raid6", "--spares", 0).start()
        self.assertEqual(array.status()["domains_tolerated"], 1)
        data = array.fill(64 * MIB)

        def expect_absent(host: Host) -> None:
            wanted = ["absent" if server in host.servers else "active" for server in servers]
            wait_until(f"{host.link} is absent", lambda: states(array) == wanted)

        with array.under_load("--offset=62M", "--size=2M"):
            for server in hosts[1].servers:
                server.kill()
            expect_absent(hosts[1])
            for server in hosts[1].servers:
                server.start()
            wait_for_health(array)
            hosts[0].cut_off()
            array.do("set", "member-timeout=5s")  # Only for now: a busy server could miss it too.
            expect_absent(hosts[0])
            array.do("set", "member-timeout=30s")
            hosts[0].connect()
            wait_for_health(array)

        # Of the 16 MiB on each member, only the share of what changed is copied.
        array.write(data[62 * MIB:], 62 * MIB)
        array.stop()
        for server in hosts[2].servers:
            server.kill()
        array.start().write(noise(MIB, 2))
        for server in hosts[2].servers:
            server.start()
        wait_for_health(array)
        self.assertLess(max(written(array.status())[4:]), 2 * MIB)

        # What came back is whole: the array needs it all now.
        for returned in (hosts[1:], hosts[::2]):
            array.stop()
            array.start(*(server.uri for host in returned for server in host.servers), "--read-only")
            array.expect(noise(MIB, 2) + data[MIB:])

    def test_create_warns_when_one_host_could_lose_the_array(self) -> None:
        servers = [server for number in range(2) for server in Host(self, number, "nbdkit").servers]
        for server in servers:
            server.start()
        said = self.weft("create", "tank", *(server.uri for server in servers),
                         "--code", "raid5", "--width", 4)
        self.assertRegex(said.stderr, "losing host 10.0.0.2.*would lose the array")

    def test_an_export_that_comes_back_changed_is_named_and_left_alone(self) -> None:
        servers = [Server(self, f"disk{slot}") for slot in range(3)]
        array = create_on(self, servers, "--code", "raid5").start()
        other = self.create(2, name="other")
        changed = servers[2]
        short = self.folder / "short"
        short.write_bytes(changed.file.read_bytes()[:16 * MIB])
        cases: list[tuple[list[str], Path, str]] = [
            ([], other.members[0], "belongs to array other"),
            (["-r"], changed.file, "read-only"),
            ([], short, "smaller|shrunk|small|short")]
        for flags, file, cause in cases:
            changed.kill()
            changed.served = [*flags, "file", file]
            before = file.read_bytes()
            changed.start()
            data = array.fill(MIB)
            pattern = re.compile(f"{re.escape(changed.uri)}.*({cause})")
            wait_until(f"the log says '{cause}'", lambda: pattern.search(array.log.read_text()))
            self.assertEqual(states(array)[2], "absent")
            self.assertTrue(file.read_bytes() == before, cause)
        changed.kill()
        changed.served = ["file", changed.file]
        changed.start()
        wait_for_health(array)
        array.expect(data)


class Tls(SystemTest):
    def test_a_client_without_the_key_reads_nothing(self) -> None:
        if INSIDE in os.environ:
            self.run_program("ip", "link", "set", "lo", "up")
        for name, seed in (("right", 1), ("wrong", 2)):
            (self.folder / name).write_text(f"alice:{noise(32, seed).hex()}\n")
        array = self.create(2).start("--listen", "127.0.0.1:0", "--tls-psk", "right")
        data = array.fill(4096)
        address = array.status()["listening"][0]
        for uri in (f"nbd://{address}", f"nbds://{address}",
                    f"nbds://alice@{address}/?tls-psk-file={self.folder}/wrong"):
            with self.assertRaisesRegex(nbd.Error, "TLS|gnutls_handshake"), array.connect(uri):
                pass
        wait_until("a refusal is logged", lambda: "turned away" in array.log.read_text())
        with array.connect(f"nbds://alice@{address}/?tls-psk-file={self.folder}/right") as client:
            self.assertEqual(client.pread(4096, 0), data)


class TwoDaemons(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        self.servers = [Server(self, f"disk{slot}") for slot in range(3)]
        self.uris = [server.uri for server in self.servers]
        self.array = create_on(self, self.servers, "--code", "raid5")
        self.elsewhere = ["env", f"WEFT_RUNTIME_DIR={self.folder}/run2",
                          f"WEFT_CONFIG_DIR={self.folder}/etc2"]

    def test_a_second_daemon_and_a_wipe_are_refused(self) -> None:
        data = self.array.start().fill(MIB)
        holder = f"in use by process {self.array.status()['pid']} on host {os.uname().nodename}"
        for words in ([WEFTD, "tank"], [WEFT, "destroy", "--force", "tank"],
                      [WEFT, "create", "--force", "new"]):
            self.refused(*self.elsewhere[1:], *words, *self.uris, program="env", saying=holder)
        self.array.kill()
        self.array.start().expect(data)

    def test_a_frozen_host_is_replaced_and_never_writes_again(self) -> None:
        if INSIDE not in os.environ:
            self.skipTest("a process namespace needs root, or user namespaces")
        log = self.folder / "far.log"
        far = self.spawn("unshare", "--pid", "--kill-child", "--mount-proc", *self.elsewhere,
                         WEFTD, "tank", *self.uris, log=log)
        await_serving(far, log)
        with self.array.connect(f"nbd+unix:///?socket={self.folder}/run2/tank.nbd") as client:
            client.pwrite(noise(2 * MIB, 1), 0, nbd.CMD_FLAG_FUA)
            self.refused("tank", program=WEFTD, saying="in use by process 1 on host")

            # It holds the last write for this long before it fails it.
            self.run_program(*self.elsewhere, WEFT, "set", "tank", "member-timeout=2s")
            os.kill(child_of(far), signal.SIGSTOP)
            self.array.start().write(noise(MIB, 2))
            self.array.stop()
            images = [server.file.read_bytes() for server in self.servers]
            os.kill(child_of(far), signal.SIGCONT)
            with self.assertRaises(nbd.Error):
                client.pwrite(noise(MIB, 3), 0, nbd.CMD_FLAG_FUA)
        self.assertTrue(images == [server.file.read_bytes() for server in self.servers],
                        log.read_text())
        self.array.start().expect(noise(MIB, 2) + noise(2 * MIB, 1)[MIB:])


if __name__ == "__main__":
    enter_namespace()
    main()
