"""The command line: `run`, `validate`, `init`, `demo`, `bench` and `report`."""

import argparse
import ast
import io
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from sbi_semple import __version__
from sbi_semple._imports import uncollected


def _option(text: str) -> tuple[str, str, Any]:
    name, equals, value = text.partition("=")
    method, dot, key = name.partition(".")
    if not (equals and dot):
        raise argparse.ArgumentTypeError("write METHOD.NAME=VALUE, as in semple.effort=quick")
    try:
        return method, key, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return method, key, value


def _add_scoring(parser: argparse.ArgumentParser, metrics: list[str]) -> None:
    add = parser.add_argument
    add("--metrics", nargs="*", default=metrics, choices=["c2st", "quick_c2st", "w2", "mmd"],
        help="scores to compute where they are missing; none to skip scoring")  # fmt: skip
    add("--last-round-only", action="store_true", help="leave earlier rounds unscored")
    add("--jobs", type=int, default=1, help="processes at once; times are comparable only with 1")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sbi-semple", description="Fast inference with SeMPLE.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(function: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            function.__name__.strip("_"),
            help=function.__doc__,
            description=function.__doc__,
            formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        )
        sub.set_defaults(function=function)
        sub.add_argument("--quiet", action="store_true", help="hide progress bars")
        return sub

    add = command(_run).add_argument
    add("study", type=Path, help="the study's TOML file")
    add("--output", type=Path, help="the folder of results; a rerun resumes there")
    add("--dry-run", action="store_true", help="only say what is read, and how long it will take")

    add = command(_validate).add_argument
    add("study", type=Path, help="the study's TOML file")
    add("--output", type=Path, required=True, help="a folder of its own; a rerun resumes there")
    add("--num-datasets", type=int, default=100, help="each takes the study's whole budget")

    add = command(_init).add_argument
    add("folder", type=Path, help="where to write it")
    add("--language", choices=["r", "python"], default="r", help="that of the simulator")

    add = command(_demo).add_argument
    add("--output", type=Path, default=Path("two_moons.png"), help="the plot's file")
    add("--seed", type=int, default=0, help="the random seed")

    bench = command(_bench)
    add = bench.add_argument
    add("--tasks", nargs="+", required=True, help="task names, or module:Class for your own")
    add(
        "--methods",
        nargs="+",
        default=["semple"],
        help="semple, published, snl, snpe, smc_abc, mnle",
    )
    add("--output", type=Path, default=Path("results"), help="the folder of results")
    add("--num-simulations", type=int, default=10_000, help="each run's budget")
    add("--num-rounds", type=int, help="rounds; by default as for infer")
    add("--num-samples", type=int, default=10_000, help="posterior draws to keep")
    add("--observations", nargs="+", type=int, default=[1], help="numbers of observations")
    add("--seeds", nargs="+", type=int, default=[0], help="one run is made with each")
    add("--observation", type=Path, help="a CSV file with your own observation")
    add("--reference", type=Path, help="a CSV file with reference posterior draws")
    add("--option", type=_option, action="append", default=[], help="METHOD.NAME=VALUE")
    add("--time-limit", type=float, help="seconds after which a run is recorded as a bound")
    add("--threads", type=int, help="threads per run")
    _add_scoring(bench, ["c2st", "w2", "mmd"])

    report = command(_report)
    report.add_argument("results", type=Path, help="a folder of results, or a runs.jsonl")
    report.add_argument("--output", type=Path, help="the report's folder")
    _add_scoring(report, [])
    return parser


@contextmanager
def _as_a_study() -> Iterator[None]:
    """Print warnings as notes, leave no process behind, and turn any error into a message."""
    with uncollected():
        from sbi_semple.cli.sweeper import leaving_no_process
        from sbi_semple.inputs import SeMPLEWarning

    with leaving_no_process(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Note: {message}", file=sys.stderr)
        warnings.filterwarnings("default", category=SeMPLEWarning)  # Notes are part of the output.
        try:
            yield
        except Exception as error:  # Python's own status for one would be that of a failed check.
            plain = isinstance(error, ValueError | TypeError | OSError)
            lines = [str(error) if plain else repr(error), *getattr(error, "__notes__", ())]
            raise ValueError("\n".join(lines)) from error


def _run(args: argparse.Namespace) -> int:
    """Run the study in a TOML file. The status is 0, 1 if its check fails, or 2 for an error."""
    if args.output is None and not args.dry_run:
        raise ValueError("run needs --output, a folder for its results; or else --dry-run.")
    with _as_a_study():
        if args.dry_run:  # It has no use for sbi, whose import takes seconds.
            from sbi_semple.cli.dry import dry_run

            print(dry_run(args.study))
            return 0
        with uncollected():
            from sbi_semple.cli.running import run

        report = run(args.study, args.output, args.quiet)
    print(report, f"Wrote {args.output / 'report.html'}", sep="\n")
    return 0 if report.ok else 1


def _validate(args: argparse.Namespace) -> int:
    """Run a study on data from known parameters. The status is as for `run`."""
    with _as_a_study():
        with uncollected():
            from sbi_semple.cli.validating import run_validation

        result = run_validation(args.study, args.output, args.num_datasets, args.quiet)
    print(result.summary(), result.check(), f"Wrote {args.output / 'report.html'}", sep="\n")
    return 0 if result.check().ok else 1


def _init(args: argparse.Namespace) -> int:
    """Write a small study that runs as it is, to start from."""
    from sbi_semple.cli.starting import write_study

    study = write_study(args.folder, args.language)
    command = shlex.join(
        ["sbi-semple", "run", str(study), "--output", str(args.folder / "results")]
    )
    check = shlex.join(["sbi-semple", "run", str(study), "--dry-run"])
    print(f"Wrote {study}. To see how it is read, and then to run it:\n    {check}\n    {command}")
    return 0


def _demo(args: argparse.Namespace) -> int:
    """Infer the two-moons posterior and plot it."""
    from sbi_semple.cli.demo import run

    run(args.output, args.seed, args.quiet)
    return 0


def _task(name: str) -> Any:
    if ":" not in name:
        return name
    module, _, attribute = name.partition(":")
    sys.path.append(str(Path.cwd()))
    if not hasattr(loaded := import_module(module), attribute):
        raise ValueError(f"The module {module} has no {attribute}. Name a Task class in it.")
    return getattr(loaded, attribute)()


def _bench(args: argparse.Namespace) -> int:
    """Run methods on tasks, score them and write the report. Finished runs are not repeated."""
    from sbi_semple.benchmark import bench

    options: dict[str, dict[str, Any]] = {}
    for method, name, value in args.option:
        options.setdefault(method, {})[name] = value
    passed = "methods num_simulations num_rounds num_samples observations seeds observation "
    passed += "reference time_limit threads jobs"
    records = bench(
        list(map(_task, args.tasks)),
        args.output,
        options=options,
        every_round=not args.last_round_only,
        show_progress_bars=not args.quiet,
        **{name: getattr(args, name) for name in passed.split()},
    )
    _score_and_report(args, args.output, None)
    failed = [record for record in records if record["status"] == "failed"]
    for record in failed:
        print(f"{record['method']} failed on {record['task']}: {record['error']}", file=sys.stderr)
    return 1 if failed else 0


def _report(args: argparse.Namespace) -> int:
    """Write the report of stored results, scoring them first if asked."""
    _score_and_report(args, args.results, args.output)
    return 0


def _score_and_report(args: argparse.Namespace, source: Path, output: Path | None) -> None:
    from sbi_semple.benchmark import report, score

    if args.metrics:
        options = {"last_round_only": args.last_round_only, "jobs": args.jobs}
        score(source, args.metrics, show_progress_bars=not args.quiet, **options)
    print(f"Wrote {report(source, output)}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and argv is None:
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(argv)
    try:
        return args.function(args)
    except (ValueError, OSError, ImportError) as error:
        print(f"sbi-semple: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sbi-semple: interrupted. Finished work is kept.", file=sys.stderr)
        return 130
