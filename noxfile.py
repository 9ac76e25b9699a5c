"""`nox` lints, checks types and runs the tests in both worlds of sbi."""

import nox

nox.options.reuse_existing_virtualenvs = True

# The release that the project is tested with. The package itself accepts a range.
TORCH = "torch==2.13.0"


def run_tests(session: nox.Session) -> None:
    session.run("pytest", *(session.posargs or ["-q", "-n", "auto"]), env={"OMP_NUM_THREADS": "1"})


@nox.session
def current(session: nox.Session) -> None:
    """Today's sbi, with sbibm's tasks but not its pins; also lint, types and docs."""
    session.install(TORCH)
    session.install("-e", ".[bench,dask,arviz,dev,docs]", "sbi>=0.28")
    session.install("--no-deps", "sbibm==1.1.0")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("mkdocs", "build", "--strict", "--quiet")
    run_tests(session)


@nox.session
def sbibm(session: nox.Session) -> None:
    """The sbi 0.21 that sbibm pins."""
    session.install(TORCH)
    session.install("-e", ".[sbibm,dask,dev]")
    run_tests(session)
