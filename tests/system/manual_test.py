"""Holds the manual to the programs."""

import re
from pathlib import Path
from typing import Any

from harness import TOP, WEFT, WEFTD, SystemTest, main

DOCS = TOP / "docs"


def flags_in(text: str) -> set[str]:
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


def sections_of(page: str) -> dict[str, str]:
    """Each section and subsection with its heading, by the first word of that."""
    parts = re.split(r"^##? ", (DOCS / "man" / f"{page}.scd").read_text(), flags=re.MULTILINE)
    return {part.split()[0]: part for part in parts}


def keys_in(value: Any) -> set[str]:
    if isinstance(value, list):
        return set().union(*map(keys_in, value))
    if isinstance(value, dict):
        return set(value) | keys_in([value[key] for key in value if "geometry" not in key])
    return set()


class Manual(SystemTest):
    def commands(self) -> list[str]:
        listing = self.weft("--help").stdout.split("Examples:")[0]
        commands = re.findall(r"^  ([a-z][a-z-]*)  ", listing, flags=re.MULTILINE)
        self.assertLessEqual({"create", "model"}, set(commands))
        return commands

    def flags_of(self, *command: str) -> set[str]:
        options, examples = self.run_program(*command, "--help").stdout.split("Examples:")
        self.assertLessEqual(flags_in(examples), flags_in(options))
        return flags_in(options) - {"--help", "--json"}

    def test_man_pages_have_every_command_and_flag_and_no_other(self) -> None:
        sections = sections_of("weft.8")
        self.assertEqual({name for name in sections if name.replace("-", "").isalpha() and name.islower()},
                         set(self.commands()))
        for command in self.commands():
            text = sections[command]
            text += sections["GEOMETRY"] if "[GEOMETRY]" in text else ""
            self.assertEqual(flags_in(text) - {"--json"}, self.flags_of(WEFT, command), command)
        self.assertEqual(flags_in(sections_of("weftd.8")["OPTIONS"]) - {"--help"}, self.flags_of(WEFTD))

    def test_man_page_has_every_setting_with_its_default(self) -> None:
        self.weft("create", "tank", "a", "b", "--member-size", "32M")
        page = (DOCS / "man/weft.toml.5.scd").read_text()
        listed = dict(re.findall(r"^\*([a-z-]+)\*(?: \((.*)\))?\n\t", page, flags=re.MULTILINE))
        self.assertEqual(listed, {**self.weft_json("set", "tank"), "uuid": "", "members": ""})

    def test_monitoring_page_has_every_key_and_metric(self) -> None:
        array = self.create(2).start()
        array.do("scrub")
        array.settle()
        array.do("pause")
        array.do("scrub")
        named = set(re.findall(r"`([\w-]+)`", (DOCS / "monitoring.md").read_text()))
        self.assertEqual(keys_in(array.status()) - named, set())
        self.assertEqual(set(array.events()) - named, set())
        source = (TOP / "daemon/metrics.cpp").read_text()
        self.assertEqual(set(re.findall(r'page\.(?:family|single|per_member)\(\s*"(\w+)"', source)),
                         {name.removeprefix("weft_") for name in named if name.startswith("weft_")})

    def test_operators_guide_runs_word_for_word(self) -> None:
        guide = (DOCS / "operating.md").read_text()
        script = "".join(re.findall(r"```sh\n(.*?)```", guide, flags=re.DOTALL))
        script = re.sub(r"(.*) # exits (\d)", r"s=0; \1 || s=$?; test $s = \2", script)
        self.env["PATH"] = f"{Path(WEFT).parent}:{self.env['PATH']}"
        self.assertIn("Wiped", self.run_program("bash", "-euxc", script).stdout)
        for command, rest in re.findall(r"`weft ([a-z]+)([^`]*)`", guide):
            self.assertLessEqual(flags_in(rest), self.flags_of(WEFT, command))

    def complete(self, *words: str) -> list[str]:
        script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); '
                  '_weft "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}"')
        return self.run_program("bash", "-c", script, TOP / "tools/weft/completion.bash",
                                *words).stdout.split()

    def test_completion(self) -> None:
        self.create(2)
        self.assertEqual(self.complete(WEFT, ""), self.commands())
        self.assertEqual(self.complete(WEFT, "scrub", ""), ["tank"])
        self.assertEqual(self.complete(WEFT, "scrub", "tank", "--c"), ["--check-only", "--cancel"])
        self.assertEqual(self.complete(WEFT, "set", "tank", "job"), ["job-rate="])
        self.assertEqual(self.complete(WEFT, "create", "new", ""), [])
        self.assertEqual(self.complete(WEFT, "model", "--media", ""), ["hdd", "ssd"])
        self.assertEqual(self.complete(WEFTD, "t"), ["tank"])
        self.assertEqual(self.complete(WEFTD, "tank", "--read"), ["--read-only"])
        for code in self.complete(WEFT, "plan", "--code", ""):
            self.weft("plan", "--code", code, "--read", 0)

    def test_every_code_is_offered(self) -> None:
        refusal = self.weft("plan", "--code", "unknown", "--width", 6, "--read", 0, status=1).stderr
        known = [name.split(":")[0] for name in refusal.split("; use ")[1].split(", ")[:-1]]
        offered = self.complete(WEFT, "plan", "--code", "")
        self.assertEqual([name.split(":")[0] for name in offered], known)
        for text in (self.weft("plan", "--help").stdout, sections_of("weft.8")["GEOMETRY"],
                     (DOCS / "codes.md").read_text()):
            self.assertLessEqual(set(known), set(re.findall(r"[\w-]+", text)))

    def test_examples_name_codes_that_exist(self) -> None:
        examples = "".join(self.weft(command, "--help").stdout.split("Examples:")[1]
                           for command in self.commands())
        for code in set(re.findall(r"--code (\S+)", examples)):
            self.weft("plan", "--code", code, "--read", 0)

    def test_every_layout_is_offered(self) -> None:
        refusal = self.weft("layout", "--members", 7, "--layout", "unknown", status=1).stderr
        known = refusal.split("use one of ")[1].strip().split(", ")
        self.assertEqual(self.complete(WEFT, "layout", "--layout", ""), known)
        for text in (self.weft("layout", "--help").stdout, sections_of("weft.8")["GEOMETRY"]):
            self.assertLessEqual(set(known), set(re.findall(r"[\w-]+", text)))


if __name__ == "__main__":
    main()
