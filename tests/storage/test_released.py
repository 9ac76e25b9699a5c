"""Files that released versions wrote, and the schema that keeps them readable."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest
import torch
from sbi.utils import BoxUniform
from scipy import stats

import sbi_semple.storage.migrations as migrations
from sbi_semple import Comparison, PopulationPosterior, SeMPLE, SeMPLEPosterior, infer, validate
from sbi_semple.likelihood.experts.model import Gates
from sbi_semple.storage.archive import Binding, read_file, write_file
from sbi_semple.storage.schema import RECORDS
from sbi_semple.study.saving import BINDINGS

RELEASED = Path(__file__).parents[1] / "fixtures" / "v1-released"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())
THETA = torch.tensor([[0.5, 0.4], [0.3, 0.6], [0.7, 0.2]])


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_file_gives_its_recorded_values_also_when_saved_again(name):
    kind = SeMPLE if "trainer" in name else SeMPLEPosterior
    kind.load(RELEASED / name).save("again")
    for path in (RELEASED / name, "again"):
        posterior = kind.load(path)
        if kind is SeMPLE:
            assert len(posterior.get_simulations()[0]) == 600
            posterior = posterior.build_posterior().set_default_x([0.5, 0.4])
        assert posterior.log_likelihood(THETA).tolist() == pytest.approx(EXPECTED[name], abs=0.01)
        assert posterior.sample((10,)).isfinite().all()


def test_a_released_checkpoint_runs_only_its_two_missing_batches():
    simulated = []

    def simulator(theta):
        simulated.append(theta)
        return theta + 0.3 * torch.randn_like(theta)

    shutil.copytree(RELEASED / "checkpoint", "copy")
    prior = BoxUniform(-2 * torch.ones(2), 2 * torch.ones(2))
    options = {"num_rounds": 2, "batched": True, "simulation_batch_size": 50, "seed": 3}
    infer(simulator, prior, [0.5, 0.4], 400, checkpoint="copy", **options)
    planned = read_file("copy/round-1-theta.semple", "checkpoint", {})
    assert torch.equal(torch.cat(simulated), planned[100:])


def test_every_field_in_memory_has_its_place_in_the_schema():
    assert BINDINGS.keys() == RECORDS.keys()
    for name, binding in BINDINGS.items():
        fields = {f.name for f in dataclasses.fields(binding.cls) if f.metadata.get("saved", True)}
        assert fields == set(map(binding.attribute, RECORDS[name])), name


def test_a_class_may_rename_a_field_without_changing_the_file():
    @dataclasses.dataclass
    class Renamed:
        a: int
        curvature: int

    write_file("file", "test", Gates(1, 2), BINDINGS)
    assert read_file("file", "test", {"Gates": Binding(Renamed, {"slope": "a"})}) == Renamed(1, 2)


def test_migrations_run_in_order_on_nested_records(monkeypatch):
    assert sorted(migrations.STEPS) == list(range(1, migrations.VERSION))
    steps = {1: lambda _, old: {"b": old["a"]}, 2: lambda name, old: old | {"c": name}}
    monkeypatch.setattr(migrations, "STEPS", steps)
    monkeypatch.setattr(migrations, "VERSION", 3)

    def tree(fields):
        return {"dict": {"type": [{"tuple": [{"type": "A", "fields": fields}]}]}}

    assert migrations.migrate(tree({"a": 1}), 1) == tree({"b": 1, "c": "A"})


SECOND = RELEASED.with_name("v2")
AT = torch.tensor([[0.2, 1.0], [0.4, 1.2], [0.0, 0.9]])


@pytest.mark.parametrize("name", ["series", "sample", "repeats", "binary", "trials", "population"])
def test_a_version_2_file_gives_its_recorded_values(name):
    if name == "population":
        engine = PopulationPosterior.load(SECOND / "population.semple").engine
        values = engine.individuals(AT.double().expand(6, -1, -1)).sum(0)
    else:
        posterior = SeMPLEPosterior.load(SECOND / f"{name}-posterior.semple")
        values = posterior.log_likelihood(AT)
        assert len(posterior.check().mean_errors) == 2
    assert values.tolist() == pytest.approx(
        json.loads((SECOND / "expected.json").read_text())[name], abs=0.01
    )


def test_a_version_2_trainer_trains_on_and_a_continued_checkpoint_resumes():
    def unused(theta):
        raise AssertionError("A finished batch was simulated again.")

    inference = SeMPLE.load(SECOND / "trials-trainer.semple")
    inference.train()
    assert len(inference.summary().splitlines()) == 3
    shutil.copytree(SECOND / "checkpoint", "copy")
    prior = BoxUniform(torch.tensor([-0.8, 0.5]), torch.tensor([0.8, 2.0]))
    posterior = infer(unused, prior, [0.2, 1.0], 300, seed=0, batched=True, checkpoint="copy")
    assert len(posterior.summary().splitlines()) == 3


FOURTH = RELEASED.with_name("v4")
KINDS = {
    "v3": ["additive", "trend", "mixed"],
    "v4": ["series", "curve", "field", "lengths", "text", "session", "discrete"],
    "v5": ["undefined", "durations"],
    "v6": ["series", "sample", "field", "lengths", "session"],
    "v7": ["robust", "collapsing"],
    "v8": ["named"],
    "v9": ["changed"],
}


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in KINDS for name in KINDS[v]])
def test_a_later_file_gives_its_recorded_values(version, name):
    folder = RELEASED.with_name(version)
    posterior = SeMPLEPosterior.load(folder / f"{name}-posterior.semple")
    recorded = json.loads((folder / "expected.json").read_text())[name]
    values = posterior.log_likelihood(recorded["theta"])
    assert values.tolist() == pytest.approx(recorded["log_likelihood"], abs=0.01)


def test_a_version_4_comparison_and_population_give_their_recorded_values():
    recorded = json.loads((FOURTH / "expected.json").read_text())
    assert Comparison.load(FOURTH / "comparison.semple").probabilities == recorded["comparison"]
    population = PopulationPosterior.load(FOURTH / "population.semple")
    effects = torch.tensor([[0.2, 1.0], [0.4, -0.2]]).double().expand(4, -1, -1)
    values = population.engine.individuals(effects).sum(0)
    assert values.tolist() == pytest.approx(recorded["population"], abs=0.01)
    assert list(population.individuals) == list("abcd")


def test_a_version_4_trainer_trains_on_and_a_checkpoint_resumes():
    inference = SeMPLE.load(FOURTH / "lengths-trainer.semple")
    inference.train()
    assert len(inference.summary().splitlines()) == 3
    shutil.copytree(FOURTH / "checkpoint", "copy")
    study = {"num_rounds": 2, "seed": 0, "checkpoint": "copy"}
    posterior = infer(pytest.fail, {"a": stats.norm()}, [0.5, 0.7], 300, **study)
    assert posterior.sample((500,)).mean() == pytest.approx(1.2 / 2.25, abs=0.15)


def test_a_version_4_file_opens_whose_angles_scipy_had_folded():
    posterior = SeMPLEPosterior.load(RELEASED.with_name("v4-scaled-angle.semple"))
    assert posterior.sample((500,)).mean() == pytest.approx(2, abs=0.15)


def test_the_other_files_of_version_5_open():
    folder = RELEASED.with_name("v5")
    recorded = json.loads((folder / "expected.json").read_text())
    assert Comparison.load(folder / "comparison.semple").probabilities == recorded["comparison"]
    assert "Undefined: 1" in SeMPLEPosterior.load(folder / "undefined-posterior.semple").summary()
    listed = SeMPLEPosterior.load(
        folder / "listed-posterior.semple", summary_fn=lambda batch: [[len(own)] for own in batch]
    )
    values = listed.log_likelihood(recorded["listed"]["theta"])
    assert values.tolist() == pytest.approx(recorded["listed"]["log_likelihood"], abs=0.01)
    shutil.copytree(folder / "checkpoint", "copy")
    study = {"num_rounds": 1, "seed": 0, "batched": True, "checkpoint": "copy"}
    posterior = infer(pytest.fail, stats.norm(), [0.5], 150, **study)
    assert posterior.sample((500,)).mean() == pytest.approx(0.4, abs=0.2)


def test_a_version_7_file_keeps_its_outliers_and_its_tested_simulations():
    folder = RELEASED.with_name("v7")
    posterior = SeMPLEPosterior.load(folder / "robust-posterior.semple")
    assert (posterior.outliers > 0.5).nonzero().tolist() == [[3]]
    assert posterior.check().num_fresh == 12
    shutil.copytree(folder / "checkpoint", "copy")
    posterior = infer(
        pytest.fail, stats.norm(), [0.5], 200, seed=0, batched=True, checkpoint="copy"
    )
    assert posterior.check().num_fresh == 8


def test_a_version_8_file_and_checkpoint_open_with_their_noise():
    def noise(level):
        return torch.distributions.Normal(level, 0.5)

    folder = RELEASED.with_name("v8")
    shutil.copytree(folder / "checkpoint", "copy")
    resumed = infer(
        pytest.fail, stats.norm(), [0.5], 22, noise=noise, batched=True, checkpoint="copy"
    )
    for posterior in (
        resumed,
        SeMPLEPosterior.load(folder / "stated-posterior.semple", noise=noise),
    ):
        assert float(posterior.log_prob([0.4])) == pytest.approx(
            stats.norm(0, 0.2**0.5).logpdf(0), abs=0.03
        )


def test_a_version_9_file_keeps_its_years_and_its_doubt_and_a_validation_resumes():
    folder = RELEASED.with_name("v9")
    posterior = SeMPLEPosterior.load(folder / "changed-posterior.semple")
    assert posterior.engine.state.row_names == {"year": [2001, 2002, 2003]}
    assert posterior.check().levels["unexplored prior"] > 1
    shutil.copytree(folder / "validation", "copy")
    study = {"num_datasets": 3, "num_rounds": 1, "seed": 0, "checkpoint": "copy"}
    ranks = validate(pytest.fail, {"a": stats.norm()}, [0.0], 100, **study).ranks
    assert ranks.flatten().tolist() == json.loads((folder / "expected.json").read_text())["ranks"]
