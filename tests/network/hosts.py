"""Storage servers for the tests: on Unix sockets, or on hosts that are network namespaces."""

import os
import subprocess
import sys
from pathlib import Path

from harness import MIB, Array, Process, SystemTest, Word, wait_until

INSIDE = "WEFT_TEST_IN_NAMESPACE"


def enter_namespace() -> None:
    """Runs this program again in a network of its own, if it may."""
    unshare = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    if INSIDE in os.environ:
        return
    trial = subprocess.run([*unshare, "ip", "link", "add", "type", "veth"],
                           capture_output=True, check=False)
    if trial.returncode == 0:
        os.execvpe(unshare[0], [*unshare, sys.executable, *sys.argv], {**os.environ, INSIDE: "1"})


class Server:
    """Exports one file."""

    def __init__(self, test: SystemTest, name: str) -> None:
        self.test = test
        self.file = test.folder / name
        self.ready = test.folder / f"{name}.pid"
        self.socket = test.folder / f"{name}.socket"
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.command: list[Word] = ["nbdkit", "-f", "-P", self.ready, "-U", self.socket]
        self.served: list[Word] = ["file", self.file]
        self.process: Process | None = None
        with self.file.open("wb") as file:
            file.truncate(32 * MIB)

    def start(self) -> None:
        self.ready.unlink(missing_ok=True)
        self.socket.unlink(missing_ok=True)
        log = self.test.folder / "servers.log"
        process = self.process = self.test.spawn(*self.command, *self.served, log=log,
                                                 env={"TMPDIR": str(self.test.folder)})
        wait_until("a server listens", lambda: self.ready.exists() or process.poll() is not None)
        self.test.assertIsNone(process.returncode, log.read_text())

    def kill(self) -> None:
        assert self.process
        self.process.kill()
        self.process.wait()


class Host:
    """A namespace at the far end of a veth pair, with two exports."""

    def __init__(self, test: SystemTest, number: int, program: str) -> None:
        if INSIDE not in os.environ:
            test.skipTest("network namespaces need root, or user namespaces")
        self.test = test
        self.address = f"10.0.{number}.2"
        self.link = f"host{number}"
        holder = test.spawn("unshare", "--net", "sleep", "infinity", log=test.folder / "hosts.log")
        wait_until("a namespace is made", lambda: os.readlink(f"/proc/{holder.pid}/ns/net")
                   != os.readlink("/proc/self/ns/net"))
        self.inside: list[Word] = ["nsenter", "--net", "--target", holder.pid]
        test.run_program("ip", "link", "add", self.link, "up", "type", "veth",
                         "peer", "name", "eth0", "netns", holder.pid)
        test.addCleanup(test.run_program, "ip", "link", "delete", self.link)
        test.run_program("ip", "address", "add", f"10.0.{number}.1/24", "dev", self.link)
        self.connect()
        self.servers = [self.make_server(program, port) for port in (10809, 10810)]

    def make_server(self, program: str, port: int) -> Server:
        server = Server(self.test, f"{self.link}-{port}")
        server.uri = f"nbd://{self.address}:{port}"
        server.command = [*self.inside, program, "--port", port]
        if program == "nbdkit":
            server.command += ["-f", "-P", server.ready]
        else:
            server.command += ["--pid-file", server.ready, "--persistent", "--shared=4"]
            server.served = ["--format=raw", server.file]
        return server

    def connect(self) -> None:
        self.test.run_program(*self.inside, "ip", "link", "set", "eth0", "up")
        self.test.run_program(*self.inside, "ip", "address", "add", f"{self.address}/24",
                              "dev", "eth0")

    def cut_off(self) -> None:
        """Its packets vanish, and neither end is told."""
        self.test.run_program(*self.inside, "ip", "address", "flush", "dev", "eth0")


def create_on(test: SystemTest, servers: list[Server], *flags: Word, name: str = "tank") -> Array:
    for server in servers:
        server.start()
    test.weft("create", name, *(server.uri for server in servers), *flags)
    array = Array(test, name, [])
    array.do("set", "cache-size=4M")
    return array


def child_of(process: Process) -> int:
    return int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text())
