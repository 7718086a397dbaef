"""Times Weft and Linux md on the same shelf of modelled disks. Figures are in modelled time."""

import argparse
import json
import shlex
import sys
from pathlib import Path
from typing import Any, Iterable, Iterator

from md_on_shelf import measure_md
from modelled_shelf import SERVER, serve_shelf
from rig import BUILD, Programs, Rig, clean_up_when_terminated, compile_programs
from weft_on_shelf import measure_weft
from works import WORKS, Figure, Trial

# A figure is also given as a share of another, if that was measured.
RELATIVE_TO = {"migrate": "fill", "rebuilding-read": "degraded-read", "rebuild-under-load": "rebuild",
               **{name: "one disk" for name in WORKS if name.startswith("replace")}}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tools/bench/run disks", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="works:\n" + "\n".join(f"  {name:19} {work.about}{'' if work.md_slowdown else ' (Weft only)'}"
                                      for name, work in WORKS.items()))
    parser.add_argument("works", nargs="*", metavar="WORK", help="by default, all")
    parser.add_argument("--only", choices=["weft", "md"])
    parser.add_argument("--kind", choices=["hdd", "ssd"], default="hdd")
    parser.add_argument("--members", type=int, default=13)
    parser.add_argument("--size", type=float, metavar="BYTES", help="of a disk; by default 8e12")
    parser.add_argument("--rate", type=float, metavar="MB/S", help="of a disk; by default 230, or 530 for flash")
    parser.add_argument("--seek", type=float, metavar="MS", help="a hard disk's mean; by default 8.3")
    parser.add_argument("--rpm", type=float, help="by default 7200")
    parser.add_argument("--stream", type=int, metavar="MIB",
                        help="of data for each member; by default 320, 640 for a replacement and 1024 for a rebuild")
    parser.add_argument("--slower", type=float, default=1, metavar="FACTOR", help="slow the clock more, on a slow machine")
    parser.add_argument("--programs", type=Path, default=BUILD, metavar="FOLDER",
                        help="another build folder, or a folder with weft and weftd")
    parser.add_argument("--create", type=shlex.split, default=[], metavar="'FLAGS'", help="for weft create")
    parser.add_argument("--migrate", type=shlex.split, default=[], metavar="'FLAGS'", help="for weft migrate")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for weft set")
    parser.add_argument("--json", type=Path, help="also write the results here")
    options = parser.parse_intermixed_args()
    if unknown := set(options.works) - set(WORKS):
        parser.error(f"there is no work {unknown.pop()}; there are: {', '.join(WORKS)}")
    if options.members < 6 or options.slower <= 0 or (options.stream is not None and options.stream <= 0):
        parser.error("--members must be at least 6, and --slower and --stream more than 0")
    return options


def report(peer: str, figures: Iterable[Figure], disk_rate: float) -> Iterator[tuple[str, dict[str, Any]]]:
    """Prints each figure as it comes, and passes it on for the JSON file."""
    seen = {"one disk": disk_rate / 1e6}
    for figure in figures:
        seen[figure.name] = figure.value
        row: dict[str, Any] = {"value": round(figure.value, 1), "unit": figure.unit}
        notes = [f"{key} {share:.0%}" for key, share in figure.shares.items()]
        row.update({key: round(share, 3) for key, share in figure.shares.items()})
        if (base := RELATIVE_TO.get(figure.name, "")) in seen:
            row[f"of {base}"] = round(figure.value / seen[base], 3)
            notes.append(f"{figure.value / seen[base]:.2f} of {base}")
        print(f"{peer:4} {figure.name:19} {figure.value:9.1f} {figure.unit:14} {', '.join(notes)}".rstrip(), flush=True)
        yield figure.name, row


def main() -> None:
    options = parse_options()
    ratings = [f"{key}={value}" for key in ("size", "rate", "seek", "rpm") if (value := getattr(options, key)) is not None]
    trial = Trial([name for name in WORKS if name in (options.works or WORKS)], options.members, [options.kind, *ratings],
                  options.stream, options.slower, options.create, options.set, options.migrate)
    rig = Rig(Programs.within(options.programs))
    compile_programs(SERVER, *([] if options.only == "md" else [rig.programs.weft, rig.programs.weftd]))
    with rig.folder() as folder, serve_shelf(folder, 1, trial.disk) as shelf:
        disk_rate = shelf.look().rate

    results: dict[str, Any] = {"arguments": sys.argv[1:]}
    for peer, measure in (("weft", measure_weft), ("md", measure_md)):
        for name, row in report(peer, measure(rig, trial), disk_rate) if options.only in (None, peer) else ():
            results.setdefault(peer, {})[name] = row
            if options.json:
                options.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    clean_up_when_terminated()
    main()
