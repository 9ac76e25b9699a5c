"""`nox` lints, checks types and runs the tests in both worlds of sbi, side by side."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

import nox

nox.needs_version = ">=2026.10.20"
nox.options.default_venv_backend = "virtualenv"
nox.options.reuse_existing_virtualenvs = True
nox.options.allow_parallel = True
nox.options.parallel = 2
nox.options.sessions = ["current", "sbibm"]

# The release that the project is tested with. The package itself accepts a range.
TORCH = "torch==2.13.0"
# One thread a process. glibc keeps freed memory, which small studies would fault in over and over.
TEST_VARIABLES = {
    "OMP_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
}

PAGES_WITH_SBI = ("README", "from-sbi")
HARNESS_WITH_SBI = (
    "one_command_compares_all_methods_and_resumes",
    "sbibms_algorithms_run_on_our_tasks",
)
POSTERIOR_WITHOUT_SBI = (
    "a_far_observation_warns_and_sampling_ends",
    "log_prob_integrates_to_one_over_a_bounded_prior",
    "rows_are_independent_trials",
)
PRIORS_WITH_SBI = ("one_parameter_against_a_grid[box]", "lists_mix_kinds_and_give_gradients")
FILES_WITH_SBI = (
    "a_released_file_gives_its_recorded_values_also_when_saved_again",
    "a_released_checkpoint_runs_only_its_two_missing_batches",
    "a_version_2_trainer_trains_on_and_a_continued_checkpoint_resumes",
)
# These meet sbi's interfaces, which differ between its releases. For the rest, one is enough.
WITH_SBI = (
    "sbi_semple",
    *(f"tests/test_{name}.py" for name in ("inference", "posterior", "released_api")),
    *(f"--deselect=tests/test_posterior.py::test_{name}" for name in POSTERIOR_WITHOUT_SBI),
    *(f"tests/inputs/test_priors.py::test_{name}" for name in PRIORS_WITH_SBI),
    "tests/inputs/test_discrete.py::test_a_category_beside_a_continuous_parameter",
    *(f"tests/storage/test_released.py::test_{name}" for name in FILES_WITH_SBI),
    "tests/storage/test_storage.py::test_a_posterior_survives_saving_and_pickling",
    "tests/after/test_arviz.py::test_each_group_holds_what_it_says",
    "tests/after/test_with_prior.py::test_it_gives_the_exact_posterior_and_leaves_the_first_alone",
    *(f"tests/benchmark/test_harness.py::test_{name}" for name in HARNESS_WITH_SBI),
    *(f"tests/test_docs.py::test_examples_run[{page}.md]" for page in PAGES_WITH_SBI),
)
# The core, each through its own battery or against exact answers.
QUICK = (
    *(f"tests/{name}" for name in ("files", "gllim/test_em.py", "likelihood", "checks", "storage")),
    *(f"tests/test_{name}.py" for name in ("inference", "posterior", "released_api")),
    "tests/search",
)


def install(session: nox.Session, *arguments: str, pins: tuple[str, ...] = (TORCH,)) -> None:
    """With uv if it is there, which unpacks many times as fast as pip."""
    # Most modules are never imported, so the rest are compiled on first use.
    session.env["PYTHONDONTWRITEBYTECODE"] = ""
    if find_spec("uv"):
        uv = (sys.executable, "-m", "uv", "pip", "install", "--python", session.virtualenv.location)
        session.run_install(*uv, *pins, *arguments, external=True, silent=True)
    else:
        session.install("--no-compile", *pins, *arguments)


def install_torch(session: nox.Session) -> None:
    """pip picks the wheel, since only its settings may name a CPU build."""
    report = Path(session.create_tmp(), "torch.json")
    pip = ("pip", "install", "--dry-run", "--no-deps", "--report", report, TORCH)
    if session.run_install(*pip, silent=True):
        for missing in json.loads(report.read_text(encoding="utf-8"))["install"]:
            install(session, "--no-deps", f"torch @ {missing['download_info']['url']}")


def run_tests(session: nox.Session, *options: str) -> None:
    session.run("pytest", *session.posargs or ["-q", *options], env=TEST_VARIABLES)


def install_current(session: nox.Session) -> None:
    install_torch(session)
    install(session, "-e", ".[bench,dask,arviz,dev,docs]", "sbi>=0.28")
    install(session, "--no-deps", "sbibm==1.1.0")


@nox.session
def current(session: nox.Session) -> None:
    """Today's sbi, with sbibm's tasks but not its pins; also lint, types and docs."""
    install_current(session)
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")
    session.run("mypy")
    session.run("mkdocs", "build", "--strict", "--quiet")
    run_tests(session, "-n", "auto", "--dist", "worksteal")


@nox.session
def sbibm(session: nox.Session) -> None:
    """The sbi 0.21 that sbibm pins."""
    # While the other session installs and lints, this one compiles the loops for all processes.
    install(session, "numba", "scipy", pins=())
    session.run("python", "scripts/prebuild.py", "sbi_semple/kernels/prebuilt")
    install_torch(session)
    install(session, "-e", ".[sbibm]", "pytest", "hypothesis")
    run_tests(session, *WITH_SBI)


@nox.session
def quick(session: nox.Session) -> None:
    """The core's tests, in two minutes once it is installed."""
    install_current(session)
    run_tests(session, "-n", "auto", "--dist", "worksteal", *QUICK)


@nox.session(python="3.12")
def arviz(session: nox.Session) -> None:
    """The export to ArviZ 1, which needs a newer Python than the package does."""
    install_torch(session)
    install(session, "-e", ".[dev]", "arviz>=1,<2")
    run_tests(session, "-k", "arviz or export")


@nox.session
@nox.parametrize("release", ["0.23.3", "0.24.0"])
def snl(session: nox.Session, release: str) -> None:
    """The harness's SNL on the releases of sbi that name its sampler's options in another way."""
    install_torch(session)
    # 0.24 needs the same libraries, but would replace torch by one older than 2.6.
    install(session, "-e", ".[bench,dev]", "sbi==0.23.3", "arviz<1")
    install(session, "--no-deps", "sbibm==1.1.0", f"sbi=={release}")
    run_tests(session, "tests/benchmark/test_harness.py", "-k", "compares_all_methods")
