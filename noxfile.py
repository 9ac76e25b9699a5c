"""`nox` lints, checks types and runs the tests in both worlds of sbi."""

import nox

nox.options.reuse_existing_virtualenvs = True
nox.options.sessions = ["current", "sbibm"]

# The release that the project is tested with. The package itself accepts a range.
TORCH = "torch==2.13.0"


PAGES_WITH_SBI = ("README", "tutorial", "from-sbi", "tasks")
# These meet sbi's interfaces, which differ between its releases. For the rest, one is enough.
WITH_SBI = (
    "sbi_semple",
    *(f"tests/{name}" for name in ("benchmark", "storage", "tasks")),
    *(f"tests/test_{name}.py" for name in ("inference", "posterior", "released_api")),
    *(f"tests/inputs/test_{name}.py" for name in ("priors", "unnormalised", "discrete", "labels")),
    *(f"tests/test_docs.py::test_examples_run[{page}.md]" for page in PAGES_WITH_SBI),
)


def install(session: nox.Session, *arguments: str) -> None:
    # Most modules are never imported, so the rest are compiled on first use.
    session.env["PYTHONDONTWRITEBYTECODE"] = ""
    session.install("--no-compile", *arguments)


def run_tests(session: nox.Session, *options: str) -> None:
    arguments = session.posargs or ["-q", "-n", "auto", *options]
    session.run("pytest", *arguments, env={"OMP_NUM_THREADS": "1"})


@nox.session
def current(session: nox.Session) -> None:
    """Today's sbi, with sbibm's tasks but not its pins; also lint, types and docs."""
    install(session, TORCH)
    install(session, "-e", ".[bench,dask,arviz,dev,docs]", "sbi>=0.28")
    install(session, "--no-deps", "sbibm==1.1.0")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")
    session.run("mypy")
    session.run("mkdocs", "build", "--strict", "--quiet")
    run_tests(session)


@nox.session
def sbibm(session: nox.Session) -> None:
    """The sbi 0.21 that sbibm pins."""
    install(session, TORCH)
    install(session, "-e", ".[sbibm,dask,dev]")
    run_tests(session, *WITH_SBI)


@nox.session(python="3.12")
def arviz(session: nox.Session) -> None:
    """The export to ArviZ 1, which needs a newer Python than the package does."""
    install(session, TORCH)
    install(session, "-e", ".[dev]", "arviz>=1,<2")
    run_tests(session, "-k", "arviz or export")


@nox.session
@nox.parametrize("release", ["0.23.3", "0.24.0"])
def snl(session: nox.Session, release: str) -> None:
    """The harness's SNL on the releases of sbi that name its sampler's options in another way."""
    install(session, TORCH)
    install(session, "-e", ".[bench,dev]", f"sbi=={release}", "arviz<1")
    install(session, "--no-deps", "sbibm==1.1.0")
    run_tests(session, "tests/benchmark/test_harness.py", "-k", "compares_all_methods")
