"""The metrics of a real daemon, and the shipped alert rules, as promtool judges them."""

import json
import re
import socket
import subprocess
import urllib.request

from harness import MIB, TOP, Array, SystemTest, main, noise, overwrite

RULES = TOP / "daemon/alerts.yml"
Samples = dict[str, int]
DAY = 24 * 60


class Alerts(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        # While this is bound and does not listen, only a server that names the port can have it.
        reserved = self.enterContext(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{reserved.getsockname()[1]}"

    def serve(self, scrubbed: bool = True) -> Array:
        array = self.create(5, "--code", "raid6", "--spares", 0)
        array.start(f"--set=metrics={self.address}").fill(MIB)
        if scrubbed:
            array.do("scrub")
            array.settle()
        return array

    def page(self) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.address}/metrics") as answer:
            return str(answer.read().decode())

    def scrape(self) -> Samples:
        lines = [line.rsplit(" ", 1) for line in self.page().splitlines() if line[0] != "#"]
        # The clock of a test of rules starts at 0.
        return {name: 0 if "timestamp" in name else int(value) for name, value in lines}

    def changed(self, samples: Samples, pattern: str, value: int = 1) -> Samples:
        names = [name for name in samples if re.search(pattern, name)]
        self.assertEqual(len(names), 1, pattern)
        return {**samples, names[0]: value}

    def expect(self, before: Samples, after: Samples, *alerts: str, minutes: int = 20) -> None:
        """Exactly these fire, so many minutes after the metrics have changed."""
        step = 1 if minutes <= 2 * DAY else 4  # Within the five minutes for which a sample counts.
        lead, rest = 8 // step, minutes // step + 1
        series = [{"series": name,
                   "values": (f"{before[name]}x{lead} " if name in before else f"_x{lead + 1} ")
                   + (f"{after[name]}x{rest}" if name in after else "stale")}
                  for name in before | after if step == 1 or "weft_member" not in name]
        firing = 'group by (alertname) (ALERTS{alertstate="firing"})'
        case = {"interval": f"{step}m", "input_series": series, "promql_expr_test": [
            {"expr": firing, "eval_time": "8m", "exp_samples": []},
            {"expr": firing, "eval_time": f"{8 + minutes}m",
             "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts]}]}
        (self.folder / "case.yml").write_text(json.dumps({
            "rule_files": [str(RULES)], "tests": [case],
            "evaluation_interval": "1m" if minutes < DAY else "1h" if step == 1 else "1d"}))
        self.run_program("promtool", "test", "rules", "case.yml")

    def test_rules_and_metrics_are_well_formed_and_agree(self) -> None:
        self.serve()
        self.run_program("promtool", "check", "rules", RULES)
        subprocess.run(["promtool", "check", "metrics"], input=self.page(), text=True, check=True)
        exported = {name.split("{")[0] for name in self.scrape()}
        used = set(re.findall(r"\bweft_\w+", RULES.read_text()))
        self.assertGreater(len(used), 10)
        self.assertEqual(used - exported, set())

    def test_every_alert_has_a_case_here_and_is_in_the_manual(self) -> None:
        alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
        for path in (TOP / "tests/system/alerts_test.py", TOP / "docs/monitoring.md"):
            self.assertEqual(set(re.findall(r"\bWeft[A-Z]\w+", path.read_text())), alerts, path)

    def test_members_that_go_away(self) -> None:
        array = self.serve()
        healthy = self.scrape()
        self.expect(healthy, healthy)
        self.expect(healthy, {}, "WeftDown")
        array.stop()
        array.members[0].rename(self.folder / "away")
        array.start(f"--set=metrics={self.address}")
        self.expect(healthy, self.scrape(), "WeftMemberMissing", "WeftMemberDroppedOut", "WeftDegraded")
        (self.folder / "away").rename(array.members[0])
        array.do("online", 0)
        array.settle()
        self.expect(healthy, self.scrape(), "WeftMemberDroppedOut")
        healthy = self.scrape()
        array.do("fail", 1)
        array.do("fail", 2)
        self.expect(healthy, self.scrape(), "WeftMemberFailed", "WeftDegraded", "WeftNoRedundancy")

    def test_offline_is_not_missing(self) -> None:
        array = self.serve()
        healthy = self.scrape()
        array.do("offline", 0)
        offline = self.changed(self.scrape(), "weft_warnings", 0)
        self.expect(healthy, offline, "WeftDegraded")
        self.expect(healthy, offline, "WeftDegraded", "WeftMemberLeftOffline", minutes=2 * DAY - 8)

    def test_sick_members(self) -> None:
        self.serve()
        healthy = self.scrape()
        for pattern, alert in (('member_unreadable.*slot="2"', "WeftMemberUnreadable"),
                               ('member_failing.*slot="2"', "WeftMemberFailing"),
                               ('member_slow.*slot="2"', "WeftMemberSlow"),
                               ('kind="member-slow"', "WeftMemberWasSlow"),
                               ('kind="shared-fault"', "WeftSharedFault"),
                               ('standby_disks.*"missing"', "WeftStandbyNotReady"),
                               ("weft_suspended", "WeftSuspended"),
                               ("weft_lost_bytes", "WeftDataLost"),
                               ("weft_warnings", "WeftWarning")):
            self.expect(healthy, self.changed(healthy, pattern), alert)

    def test_what_a_scrub_found_outlasts_the_next_job(self) -> None:
        array = self.serve()
        healthy = self.scrape()
        place = self.weft_json("locate", "tank", 0)
        overwrite(array.members[place["slot"]], place["offset"], noise(4096, 7))
        array.do("scrub")
        array.settle()
        array.do("replace", (place["slot"] + 1) % 5, "new", "--member-size", "32M")
        array.settle()
        damaged = self.changed(self.scrape(), "weft_warnings", 0)
        self.expect(healthy, damaged, "WeftScrubFoundDamage", "WeftMemberErrors")

    def test_scrubs_that_do_not_happen(self) -> None:
        array = self.serve(scrubbed=False)
        never = self.scrape()
        array.do("scrub")
        array.settle()
        once = self.scrape()
        self.expect(never, never, "WeftNeverScrubbed", minutes=42 * DAY - 8)
        self.expect(once, once, minutes=39 * DAY - 8)
        self.expect(once, once, "WeftScrubOverdue", minutes=42 * DAY - 8)


if __name__ == "__main__":
    main()
