"""Mail, with a sendmail that only keeps what it is given."""

import email
import email.policy
import socket
import subprocess
import threading
from email.message import EmailMessage
from typing import cast

from harness import TOP, Array, SystemTest, main, wait_until


class Mail(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        self.box = self.folder / "box"
        self.box.mkdir()
        self.sendmail(f'echo "$*" >{self.folder}/arguments; cat >{self.folder}/$$; '
                      f'mv {self.folder}/$$ {self.box}/$(date +%s%N)')
        self.env["PATH"] = f"{self.folder}:{self.env['PATH']}"

    def sendmail(self, body: str) -> None:
        (self.folder / "sendmail").write_text(f"#!/bin/sh\n{body}\n")
        (self.folder / "sendmail").chmod(0o755)

    def mails(self) -> list[EmailMessage]:
        return [cast(EmailMessage, email.message_from_bytes(path.read_bytes(), policy=email.policy.default))
                for path in sorted(self.box.iterdir())]

    def test_trouble_is_mailed_and_routine_is_not(self) -> None:
        odd = self.folder / "x\nBcc: eve\n\n.\n$(touch ran)"
        array = Array(self, "tank", [self.folder / "plain", odd])
        array.do("create", *array.members, "--member-size", "32M")
        array.do("set", "mail=root, Ann.Lee+raid@example.org")
        array.start().do("scrub")
        array.settle()
        self.assertIn("took a message for root", array.do("events", "--test").stdout)
        array.do("fail", 1)
        wait_until("it is mailed", lambda: len(self.mails()) > 1)
        test, failed = self.mails()[:2]
        self.assertRegex(test["Subject"], "^Weft array tank on .*: test$")
        self.assertRegex(failed["Subject"], ": member-failed, slot 1$")
        self.assertEqual((failed["To"], failed["Bcc"]), ("root, Ann.Lee+raid@example.org", None))
        self.assertIn(r"x\x0aBcc: eve\x0a\x0a.\x0a$(touch ran)", failed.get_content())
        self.assertEqual((self.folder / "arguments").read_text(), "-t -i\n")

    def test_only_addresses_are_taken(self) -> None:
        array = self.create(2)
        for bad in ("-oQ/tmp", "root\nBcc: eve", "|program", "/etc/passwd", "a b", "a@b@c", "a,,b", "root@"):
            self.refused("set", "tank", f"mail={bad}", saying="not a mail address; write USER")
        self.assertNotIn("mail", array.config.read_text())

    def test_a_mailer_that_fails_is_reported_and_the_program_still_runs(self) -> None:
        program = self.folder / "program"
        program.write_text(f'#!/bin/sh\necho "$1 [$WEFT_SLOT]" >>{self.folder}/heard\n')
        program.chmod(0o755)
        self.sendmail("echo no queue; exit 75")
        array = self.create(2).start()
        array.do("set", "mail=root", f"event-program={program}")
        self.refused("events", "tank", "--test", saying="mail: .*status 75: no queue")
        array.do("fail", 1)
        wait_until("it is logged", lambda: "no queue" in array.log.read_text())
        wait_until("it has run", lambda: "member-failed [1]" in (self.folder / "heard").read_text())
        self.assertIn("test []", (self.folder / "heard").read_text())

    def test_through_the_socket_of_the_mail_unit(self) -> None:
        path = self.folder / "mail.socket"
        array = self.create(2).start("--set=mail=root", env={"WEFT_MAIL_SOCKET": str(path)})
        self.refused("events", "tank", "--test", saying="systemctl start weft-mail.socket")
        listener = self.enterContext(socket.socket(socket.AF_UNIX))
        listener.bind(str(path))
        listener.listen()

        def accept_twice() -> None:
            for _ in range(2):
                with listener.accept()[0] as client:
                    subprocess.run([TOP / "systemd/send-mail"], stdin=client.fileno(), env=self.env,
                                   stdout=client.fileno(), stderr=subprocess.DEVNULL, check=False)

        service = threading.Thread(target=accept_twice, daemon=True)
        service.start()
        array.do("events", "--test")
        self.assertEqual([mail["To"] for mail in self.mails()], ["root"])
        self.sendmail("cat >/dev/null; echo no queue >&2; exit 75")
        self.refused("events", "tank", "--test", saying="status 75: no queue")
        service.join()


if __name__ == "__main__":
    main()
