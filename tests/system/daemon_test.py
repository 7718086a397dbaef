"""weftd among other programs: its sockets, its service manager and whoever watches it."""

import contextlib
import fcntl
import http.client
import os
import signal
import socket
import struct
import subprocess
from pathlib import Path

from harness import MIB, PATIENCE, WEFTD, Array, SystemTest, main, nbd, noise, wait_until


class Life(SystemTest):
    def test_start_and_stop_return_once_it_is_so(self) -> None:
        array = self.create(7)
        pid = self.weft_json("start", "tank")["pid"]
        array.write(noise(MIB), flush=False)
        self.refused("start", "tank", saying=f"already running, as process {pid}")
        self.refused("tank", saying="already running", program=WEFTD)
        for path in (array.socket, self.runtime / "tank.ctl"):
            self.assertEqual(path.stat().st_mode & 0o077, 0)
        array.do("stop")
        self.assertEqual({path.suffix for path in self.runtime.iterdir()}, {".lock", ".log"})
        self.assertIn("not running", array.do("stop").stdout)
        os.kill(self.weft_json("start", "tank")["pid"], signal.SIGKILL)
        array.do("start")
        array.expect(noise(MIB))
        self.assertEqual(array.events()[:3], ["started", "stopped", "started"])

    def test_members_in_use_keep_out_a_daemon_with_other_folders(self) -> None:
        array = self.create(2).start()
        self.refused(f"WEFT_RUNTIME_DIR={self.folder}/other", WEFTD, "tank", *array.members,
                     program="env", saying="in use")

    def test_given_members_are_the_only_ones_used(self) -> None:
        array = self.create(7).start(*self.create(2, name="other").members,
                                     *(self.folder / f"tank{slot}" for slot in range(1, 7)))
        array.do("wait", "--timeout", "1500ms", status=1)
        self.assertEqual(array.status()["members"][0]["state"], "absent")
        self.assertIn("belongs to array other", array.log.read_text())
        array.do("online", array.members[0])
        self.assertEqual(array.settle()["state"], "healthy")

    def test_scan_finds_members_by_label_and_claims_no_stranger(self) -> None:
        array, other = self.create(3), self.create(2, name="other")
        disks = self.folder / "disks"
        disks.mkdir()
        for index, path in enumerate(other.members + array.members[::-1]):
            path.rename(disks / f"sd{index}")
        array.config.unlink()
        self.env["WEFT_DEVICES"] = f"{disks}/sd*"
        with (disks / "sd0").open() as stranger:
            # A lease is broken, with SIGURG, by any open for writing.
            fcntl.fcntl(stranger, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(stranger, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            self.assertEqual(array.start().status()["state"], "healthy")
            self.assertEqual(fcntl.fcntl(stranger, fcntl.F_GETLEASE), fcntl.F_RDLCK)
        self.assertIn(f"{disks}/sd4", array.config.read_text())

    def test_read_only_writes_nothing(self) -> None:
        array = self.create(3).start()
        data = array.fill(MIB)
        array.stop()
        before = [path.stat().st_mtime_ns for path in array.members]
        array.start("--read-only").expect(data)
        with array.connect() as handle:
            self.assertTrue(handle.is_read_only())
        self.refused("fail", "tank", 0, saying="read-only")
        array.stop()
        self.assertEqual([path.stat().st_mtime_ns for path in array.members], before)

    def test_force_saves_what_can_be_read(self) -> None:
        array = self.create(2, "--code", "raid0").start()
        data = array.fill(MIB)
        kept = self.weft_json("locate", "tank", 0)["member"]
        array.stop()
        array.start(kept, "--force", "--read-only").expect(data[:4096])
        with self.assertRaisesRegex(nbd.Error, "EIO"):
            array.read(MIB)
        array.do("status", status=4)

    def test_runtime_folder_too_long_for_a_socket(self) -> None:
        self.create(2)
        self.env["WEFT_RUNTIME_DIR"] = str(self.folder / ("long" * 30))
        self.refused("start", "tank", saying="too long.*WEFT_RUNTIME_DIR")
        self.refused("tank", saying="too long.*WEFT_RUNTIME_DIR", program=WEFTD)

    def test_uri_survives_an_odd_runtime_folder(self) -> None:
        self.runtime = self.folder / "a b&c%é"
        self.env["WEFT_RUNTIME_DIR"] = str(self.runtime)
        status = self.create(2).start().status()
        self.assertEqual(int(self.run_program("nbdinfo", "--size", status["uri"]).stdout), status["size"])

    def test_log_that_nobody_reads_holds_nothing_up(self) -> None:
        array = self.create(2)
        reader, writer = os.pipe()
        self.addCleanup(os.close, reader)
        os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ)))
        with subprocess.Popen([WEFTD, "tank"], env=self.env, stderr=writer) as daemon:
            os.close(writer)
            try:
                wait_until("it serves", lambda: array.status()["pid"])
                array.do("fail", 0)
                array.expect(array.fill(MIB))
            finally:
                daemon.terminate()
            self.assertEqual(daemon.wait(PATIENCE), 0)


class Sockets(SystemTest):
    def test_tcp_on_loopback_and_the_default_export(self) -> None:
        array = self.create(2).start("--listen", "127.0.0.1:0")
        data = array.fill(4096)
        address = array.status()["listening"][0]
        for uri in (f"nbd://{address}/tank", f"nbd://{address}"):
            with array.connect(uri) as handle:
                self.assertEqual(handle.pread(4096, 0), data)
        other = self.create(2, name="other")
        self.refused("start", "other", "--listen", address, saying="in use")
        self.assertEqual(other.events(), [])

    def test_writes_sent_before_a_disconnect_are_carried_out_on_tcp(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        array = self.create(7).start("--listen", address)
        data = noise(4 * MIB)
        with array.under_load("--offset=16m", "--size=4m"), array.connect(f"nbd://{address}") as tcp:
            for start in range(0, len(data), 4096):
                tcp.aio_pwrite(data[start:start + 4096], start, flags=nbd.CMD_FLAG_FUA)
        array.expect(data)

    def test_beyond_loopback_needs_tls_or_insecure(self) -> None:
        self.create(2)
        if self.run_program("unshare", "--net", "true", status=None).returncode != 0:
            self.skipTest("a network namespace needs root")
        self.refused("--net", WEFTD, "tank", "--listen", "0.0.0.0:10809", program="unshare",
                     saying="--tls-psk.*--insecure")

    def test_pre_shared_key_guards_tcp(self) -> None:
        (self.folder / "keys").write_text(f"alice:{noise(32).hex()}\n")
        array = self.create(2).start("--listen", "127.0.0.1:0", "--tls-psk", "keys")
        data = array.fill(4096)
        address = array.status()["listening"][0]
        with array.connect(f"nbds://alice@{address}/?tls-psk-file={self.folder}/keys") as handle:
            self.assertEqual(handle.pread(4096, 0), data)
        self.run_program("nbdinfo", f"nbd://{address}", status=1)

    def test_socket_activation(self) -> None:
        array = self.create(2)
        (self.folder / "image").write_bytes(noise(MIB))
        self.run_program("nbdcopy", "image", "--", "[", WEFTD, "tank", "]")
        array.start().expect(noise(MIB))

    def test_control_socket_shrugs_off_bad_messages(self) -> None:
        array = self.create(2).start()
        status = b"\x01\x02\x00"
        with contextlib.ExitStack() as stack:
            for message, answer in ((b"\xff\xff\xff\xff", b"too long"),
                                    (struct.pack("<I", 3) + status, b"malformed"),
                                    (struct.pack("<I", 3) + b"\x7f\x02\x00", b"does not match"),
                                    (b"\x09\x00", None), (b"", None)):
                client = stack.enter_context(socket.socket(socket.AF_UNIX))
                client.connect(str(self.runtime / "tank.ctl"))
                client.sendall(message)
                if answer:
                    self.assertIn(answer, client.recv(4096))
            array.do("status")
            array.stop()


class Supervised(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        self.manager = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.manager.bind(str(self.folder / "notify"))
        self.manager.settimeout(PATIENCE)
        self.unit = {"NOTIFY_SOCKET": str(self.folder / "notify"), "WATCHDOG_USEC": "2000000"}

    def hear(self, wanted: bytes) -> None:
        wait_until(f"it says {wanted!r}", lambda: self.manager.recv(4096) == wanted)

    def boot(self, array: Array, wait: str) -> None:
        array.members[0].rename(self.folder / "late")
        array.daemon = self.spawn(WEFTD, "tank", f"--set=member-wait={wait}", log=array.log,
                                  env=self.unit)

    def boot_and_keep_waiting(self, array: Array) -> None:
        self.boot(array, "10m")
        wait_until("it waits", lambda: "late members" in array.log.read_text())

    def test_late_member_is_waited_for(self) -> None:
        array = self.create(3)
        self.boot_and_keep_waiting(array)
        (self.folder / "late").rename(array.members[0])
        self.hear(b"READY=1")
        self.assertEqual(array.events(), ["started"])
        self.hear(b"WATCHDOG=1")
        assert array.daemon
        array.daemon.terminate()
        self.hear(b"STOPPING=1")  # Before it ends, since it gives up on a full queue.
        array.stop()

    def test_wait_is_bounded_and_a_later_member_catches_up(self) -> None:
        array = self.create(3)
        self.boot(array, "300ms")
        self.hear(b"STATUS=degraded")
        array.fill(MIB)
        (self.folder / "late").rename(array.members[0])
        self.hear(b"STATUS=healthy")
        array.stop()

    def test_stop_ends_the_wait(self) -> None:
        array = self.create(3)
        self.boot_and_keep_waiting(array)
        array.do("stop")
        array.stop()


class Monitoring(SystemTest):
    def program(self, body: str) -> Path:
        path = self.folder / "on event"
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
        return path

    def test_event_program_gets_its_text_as_data(self) -> None:
        odd = self.folder / "$(touch ran) `touch ran`; 'x'"
        array = Array(self, "tank", [self.folder / "plain", odd])
        array.do("create", *array.members, "--member-size", "32M")
        array.start()
        self.refused("events", "tank", "--test", saying="event-program=")
        self.refused("set", "tank", "event-program=/no/such", saying="not a program")
        heard = self.folder / "heard"
        array.do("set", "event-program=" + str(self.program(
            f'printf "%s|%s|%s|%s\\n" "$1" "$2" "$3" "$WEFT_MEMBER" >>{heard}')))
        array.do("events", "--test")
        array.do("fail", odd)
        wait_until("it has run", lambda: "member-failed" in heard.read_text())
        self.assertEqual(heard.read_text().splitlines()[:2],
                         ["test|tank||", f"member-failed|tank|{odd}|{odd}"])
        self.assertFalse((self.folder / "ran").exists())
        array.stop()
        self.program("echo no mail server; exit 7")
        array.start()
        self.refused("events", "tank", "--test", saying="status 7: no mail server")

    def test_history_outlives_the_daemon_and_stays_bounded(self) -> None:
        array = self.create(2)
        history = self.config / "tank.events"
        history.write_text("".join(f"{n}\t0\told\t\t{'x' * 100}\n" for n in range(1, 5000)) + "5000\t0")
        array.start().stop()
        self.assertLess(history.stat().st_size, 256 * 1024)
        self.assertEqual(array.events()[-3:], ["old", "started", "stopped"])

    def test_metrics(self) -> None:
        # While this is bound and does not listen, only a server that names the port can have it.
        reserved = self.enterContext(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        array = Array(self, "tank", [self.folder / "plain", self.folder / 'a"b\\c'])
        array.do("create", *array.members, "--member-size", "32M")
        array.start(f"--set=metrics=127.0.0.1:{port}").fill(MIB)
        array.do("fail", 1)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as client:
            client.request("GET", "/")
            self.assertEqual(client.getresponse().status, 404)
            client.request("GET", "/metrics")
            lines = client.getresponse().read().decode().splitlines()
        self.assertIn('weft_state{array="tank",state="degraded"} 1', lines)
        self.assertIn(f'weft_client_bytes_total{{array="tank",op="write"}} {MIB}', lines)
        self.assertTrue(any(r'a\"b\\c"' in line and 'state="failed"' in line for line in lines))
        for line in lines:
            self.assertRegex(line, r'^# (HELP|TYPE) weft_\w+ .|^weft_\w+\{(,?\w+="([^"\\]|\\.)*")+\} \d+$')


if __name__ == "__main__":
    main()
