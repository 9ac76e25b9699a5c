"""Judge a change, measure a commit, or rebuild the docs' tables. Repeating a command resumes it."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace

from scoreboard import measurements, pairs, records, references, sides, suites
from scoreboard.problems import KINDS, REGISTRY
from scoreboard.records import DEFAULT
from scoreboard.running import Runner
from scoreboard.switches import SWITCHES
from scoreboard.tables import accuracy, pages

# No suite has this many repeats, so seeds from here on are new.
OTHER_SEEDS = 1_000


def _cases(args: argparse.Namespace) -> list[suites.Case]:
    """Those that are named. Without names, a switch runs where it should matter."""
    switch = SWITCHES[args.switch]
    if args.names or not switch.problems:
        return suites.cases(args.names or ["short"], args.budgets, args.repeats)
    return suites.cases(switch.problems.split(), args.budgets or [switch.budget], args.repeats)


def _side(args: argparse.Namespace, runner: Runner) -> sides.Side:
    side = runner.checkout if args.commit is None else sides.of(args.commit)
    if args.store and side.commit.endswith("+"):
        raise ValueError("Records of uncommitted code cannot be stored. Commit it first.")
    return replace(side, switch=args.switch, first_seed=OTHER_SEEDS * args.other_seeds)


def run(args: argparse.Namespace) -> None:
    """Score one side, or make a measurement."""
    measured = [name for name in args.names if name in measurements.NAMES]
    if measured and (args.commit or args.switch != DEFAULT or measured != args.names):
        raise ValueError(f"{measured[0]} measures this checkout. Name no suite, commit or switch.")
    with Runner(args.jobs) as runner:
        side = _side(args, runner)
        if measured:
            found = [record for name in measured for record in measurements.run(name, runner)]
        else:
            runner.complete([side], cases := _cases(args))
            found = [runner.records_of(side, case)[-1] for case in cases]
            print(f"\n{side}\n\n{accuracy.overview(found)}")
    if args.store:
        records.store(found)


def pair(args: argparse.Namespace) -> None:
    """Compare two sides on the same problems, observations and seeds."""
    with Runner(args.jobs) as runner:
        new, cases = _side(args, runner), _cases(args)
        old = replace(new, switch=DEFAULT, first_seed=0)
        if args.against or old == new:
            old = sides.of(args.against or "HEAD")
        if replace(old, commit=new.commit) == new:
            raise ValueError(
                "Both sides are the same code. Give --against, --switch or --other-seeds."
            )
        runner.complete([old, new], cases, timed=not args.no_times)
        found = [pairs.paired(*(runner.records_of(s, case) for s in (old, new))) for case in cases]
    print(f"\nNew: {new}. Old: {old}.\n\n{pairs.report(found)}")
    if args.store:
        records.store(record for each in found for record in each[:2])


def make_references(args: argparse.Namespace) -> None:
    """Make the named problems' references again, or else those that are missing."""
    for name in args.names:
        if name not in REGISTRY:
            raise ValueError(f"{name!r} is no problem. `scoreboard list` names them.")
    with Runner(args.jobs) as runner:
        runner.make_references(args.names or filter(references.is_missing, REGISTRY))


def tables(_: argparse.Namespace) -> None:
    """Rebuild the docs' tables and figures from the stored records."""
    pages.rebuild()


def listing(_: argparse.Namespace) -> None:
    """Name the suites, measurements, switches and problems."""
    print("Suites:", *suites.SUITES)
    print("Measurements:", *measurements.NAMES)
    print("Switches:", *SWITCHES)
    for kind in KINDS:
        own = {name: entry for name, entry in REGISTRY.items() if entry.kind == kind}
        print(f"{kind}:", *(name + "†" * entry.held_back for name, entry in own.items()))
    print("† is held back.")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is no whole number above zero")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python scripts/scoreboard", description=__doc__)
    commands = parser.add_subparsers(required=True)
    actions = {"pair": pair, "run": run, "references": make_references}
    for name, action in (actions | {"tables": tables, "list": listing}).items():
        command = commands.add_parser(name, help=action.__doc__, description=action.__doc__)
        command.set_defaults(action=action)
        add = command.add_argument
        if name in actions:
            add("names", nargs="*", help="suites, problems or measurements")
            add("--jobs", type=_count, help="runs at once; by default, one a core")
        if action in (run, pair):
            add("--commit", help="the code to judge; by default, this checkout as it is")
            add("--switch", choices=SWITCHES, default=DEFAULT, metavar="PART", help="turn it off")
            add("--other-seeds", action="store_true", help="give this side seeds of its own")
            add("--budgets", nargs="+", type=_count, help="in place of the suite's")
            add("--repeats", type=_count, help="runs of each problem at each budget")
            add("--store", action="store_true", help="copy the records to benchmarks/records")
        if action is pair:
            add("--against", help="the old commit; by default HEAD, or the side without its switch")
            add("--no-times", action="store_true", help="run nothing again for its time")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    try:
        args.action(args)
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    return 0
