"""Several models' studies of one observation, and the probabilities that they lead to."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sbi_semple.checks import Finding, Report, Verdict
from sbi_semple.inputs import (
    ImpossibleError,
    Labelled,
    Prior,
    Ragged,
    SummaryFn,
    check_count,
    fewest_simulations,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.likelihood import CONSTANT, FAR
from sbi_semple.simulation import Simulator
from sbi_semple.storage import STUDY, Checkpoint, read_file, write_file
from sbi_semple.study.evidence import Scales, weigh
from sbi_semple.study.planning import Plan
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.run import Study, keeping
from sbi_semple.study.saving import BINDINGS, content_of, state_of

# Simulations that show a model's shape, and the share of its budget that goes to the classifier.
NUM_EXAMPLES, CLASSIFIED_SHARE = 12, 0.2
# Beyond these, in a probability's error or in total variation, a decision could go another way.
MAX_ERROR, MAX_DISAGREEMENT, MAX_PRIOR_EFFECT = 0.15, 0.3, 0.2
# Log odds that err by more than this err with heavy tails, so a lead takes this many errors.
ROUGH_NATS, SAFE_ERRORS = 1.0, 5.0
# A prior this many times as wide as its posterior is vague: its width was hardly a choice.
VAGUE_RATIO = 20.0
# A model less probable than this decides nothing, and its own doubts are left out.
MIN_TELLING = 0.1
NUM_ERROR_DRAWS = 4_000


@dataclass(frozen=True)
class Weighed:
    """What stands behind `Comparison`. A model that cannot give the data has no posterior."""

    probabilities: dict[str, float]
    errors: dict[str, float]
    posteriors: dict[str, Posterior]
    report: Report

    def save(self, path: str | PathLike[str]) -> None:
        """Write all of it into one file."""
        content = {
            "probabilities": self.probabilities,
            "errors": self.errors,
            "posteriors": {
                name: content_of(each.copy().state, each.prior, each.summary_fn)
                for name, each in self.posteriors.items()
            },
            "findings": [[str(finding), finding.kind] for finding in self.report.findings],
            "levels": self.report.levels,
        }
        write_file(path, "Comparison", content, BINDINGS)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        priors: Mapping[str, Any],
        summary_fn: SummaryFn | None,
        device: torch.device | str,
        noise: Any = None,
    ) -> "Weighed":
        content = read_file(path, "Comparison", BINDINGS, device)
        posteriors = {
            name: Posterior(
                *state_of(each, path, priors.get(name), summary_fn, device, noise), summary_fn
            )
            for name, each in content["posteriors"].items()
        }
        findings = tuple(Finding(*finding) for finding in content["findings"])
        report = Report(findings, {}, content["levels"], "comparison")
        return cls(content["probabilities"], content["errors"], posteriors, report)


def _examples(prior: Prior) -> Tensor:
    return prior.rounded(prior.sample(NUM_EXAMPLES))


def _check_alike(examples: dict[str, Labelled]) -> None:
    """Raise unless the models' outputs have one shape and the same names."""

    def outline(x: Labelled, varies: bool) -> tuple[Any, ...]:
        shape = ("any length", *Ragged.of(x).item_shape) if varies else tuple(x.values.shape[1:])
        return shape, *([sorted(x.names)] if x.names else [])

    varies = any(isinstance(x, Ragged) for x in examples.values())
    outlines = {name: outline(x, varies) for name, x in examples.items()}
    for name, own in outlines.items():
        if own != (first := next(iter(outlines.items())))[1]:
            texts = [" and the names ".join(map(str, each)) for each in (first[1], own)]
            raise ValueError(
                f"One simulation of {first[0]!r} has the shape {texts[0]}, and one of {name!r} has "
                f"the shape {texts[1]}. Let every model give the same outputs."
            )


def _share_outliers(posteriors: list[Posterior]) -> None:
    """Evidences must be of the same values, so all leave out what any takes for an error."""
    if posteriors and posteriors[0].state.robust:
        chances = torch.stack([each.chances(each.read(None)) for each in posteriors]).amax(0)
        for each in posteriors:
            each.leave_out(chances)


def _vagueness(model: Scales) -> Tensor:
    """For each coordinate, the log of how many times its prior is wider than a vague one."""
    z = model.full.prior.coordinates
    ratios = z(model.full.prior.probes).std(0) / z(z.spread(model.draws)).std(0).clamp_min(1e-300)
    return (ratios / VAGUE_RATIO).log().clamp_min(0)


def _errors(logits: Tensor, root: Tensor) -> Tensor:
    """Those of the probabilities, from a root of the logits' covariance."""
    with chance.stream(0):
        noise = chance.randn(NUM_ERROR_DRAWS, len(root)).to(root) @ root
    return ((logits + noise).softmax(1) - logits.softmax(0)).square().mean(0).sqrt()


def _report(
    models: dict[str, Scales], logits: Tensor, root: Tensor, second: Tensor | None
) -> Report:
    shares, names = logits.softmax(0), list(models)

    def distance(other: Tensor) -> float:
        return float((other.softmax(0) - shares).abs().sum() / 2)

    telling = [
        name
        for name, share in zip(names, shares, strict=True)
        if share >= min(MIN_TELLING, shares.max())
    ]
    found = {name: models[name].posterior.check().findings for name in telling}
    misfits = [[f for f in own if f.kind == "model" or f.startswith(FAR)] for own in found.values()]
    concerns = [
        Finding(f"Under {name!r}: {finding}", finding.kind)
        for name, own in found.items()
        for finding in own
        # Those show in the probabilities' errors, unless an emulator has missed a place.
        if finding.kind != "simulations" or models[name].posterior.emulated
    ]
    if all(misfits):
        text = (
            "No model gives data like these, so the probabilities only rank models that are wrong. "
            "Look at the predictions, check the units, widen the priors, or add a model."
        )
        concerns.insert(0, Finding(text, "model"))
    unsettled = Finding(
        "The probabilities have not settled: with another set of simulations they could differ "
        "much. Ask for more simulations; with a checkpoint, the rounds that are there are kept.",
        "simulations",
    )
    sizes = (root - root[:, logits.argmax(), None]).norm(dim=0)
    rough = (sizes / ROUGH_NATS).minimum(SAFE_ERRORS * sizes / (logits.max() - logits + 1e-9))
    level = max(float(_errors(logits, root).max()) / MAX_ERROR, float(rough.max()))
    level = max(level, 0.0 if second is None else distance(second) / MAX_DISAGREEMENT)
    vague = [_vagueness(model) for model in models.values()]
    paid = torch.stack([own.sum() for own in vague])
    model = models[name := names[int(paid.argmax())]].full
    parameter = model.names(None)[model.prior.coordinates.free[vague[names.index(name)].argmax()]]
    hangs = Finding(
        f"The answer hangs on the width of a prior: that of {parameter} in {name!r} is far wider "
        "than the data need, which counts against that model. State the range that you believe in.",
        "prior",
    )
    verdicts = [
        Verdict("not settled", level, unsettled),
        Verdict("prior's width", distance(logits + paid) / MAX_PRIOR_EFFECT, hangs),
    ]
    return replace(Report.of(concerns, verdicts, {}), subject="comparison")


class Contest:
    """The studies of several models, each of which gets an equal share of the plan."""

    def __init__(self, models: dict[str, tuple[Simulator, Rounds]], plan: Plan) -> None:
        self._models, self._plan, self._failures = models, plan, dict[str, ImpossibleError]()
        self._share = check_count(plan.num_simulations, "num_simulations") // len(models)
        # Under a stated noise the evidences need no classifier, and each run is dear.
        self._stated = any(each.stated for _, each in models.values())
        needed = max(fewest_simulations(each.prior.dim) for _, each in models.values())
        needed *= 1 if self._stated else 4
        if self._share < needed:
            raise ValueError(
                f"num_simulations is the total, and {len(models)} such models need at least "
                f"{needed * len(models)}; thousands are advised."
            )

    def _claim(self, stack: ExitStack) -> None:
        stack.enter_context((store := Checkpoint(self._plan.checkpoint)).locked())
        record = store.remember(STUDY, lambda: {"models": list(self._models)})
        store.refuse([] if record.get("models") == list(self._models) else ["models"])

    @contextmanager
    def _about(self, name: str) -> Iterator[None]:
        try:
            yield
        except ImpossibleError as error:
            self._failures[name] = error
        except Exception as error:
            error.add_note(f"This concerns the model {name!r}.")
            raise

    def _plan_of(self, index: int, count: int) -> Plan:
        folder = self._plan.checkpoint and Path(self._plan.checkpoint, f"model-{index}")
        budget = self._share - NUM_EXAMPLES * (not self._stated) - count
        return replace(self._plan, num_simulations=budget, checkpoint=folder, compared=True)

    def _scales(self, stack: ExitStack) -> tuple[dict[str, Scales], int]:
        """The finished studies, and how many simulations each has left for the classifier."""
        studies, examples, scales = dict[str, Study](), dict[str, Labelled](), dict[str, Scales]()
        count = round(CLASSIFIED_SHARE * self._share) * (not self._stated)
        stack.enter_context(keeping(studies.values(), self._plan.checkpoint))
        for index, (name, (simulator, learner)) in enumerate(self._models.items()):
            with self._about(name):
                study = Study(
                    simulator, learner, self._plan_of(index, count), stack, f"Simulating {name}"
                )
                studies[name] = study
                with suppress(ImpossibleError):  # A dozen failures prove nothing.
                    if not self._stated:
                        examples[name] = study.aside(partial(_examples, learner.prior), 1)
        _check_alike(examples)
        for name, x in list(examples.items())[:1]:
            with suppress(ImpossibleError):
                studies[name].learner.inspect(x, self._share)
            # A classifier would need a whole table of trials as one simulation.
            if studies[name].learner.num_trials > 1:
                for study in studies.values():
                    study.extend(count)
                count = 0
        for name, study in studies.items():
            with self._about(name):
                study.run()
        finished = {name: study for name, study in studies.items() if name not in self._failures}
        _share_outliers([study.learner.posterior for study in finished.values()])
        for name, study in finished.items():
            with self._about(name):
                scales[name] = model = Scales(study)
                found = model.target.surrogate.concerns(model.target.x, model.draws)
                for text in (text for text in found if CONSTANT in text):
                    del scales[name]
                    raise ImpossibleError(text)
        return scales, count * all(model.study.learner.num_trials == 1 for model in scales.values())

    @own_settings()
    def run(self, chances: dict[str, float]) -> Weighed:
        """Under these prior probabilities."""
        with ExitStack() as stack:
            self._claim(stack)
            models, count = self._scales(stack)
            if not models:
                reasons = "\n".join(f"{name!r}: {error}" for name, error in self._failures.items())
                raise ImpossibleError(f"No model can give the observation.\n{reasons}")
            if all(model.rarities and model.rarities.unknown for model in models.values()):
                learner = next(iter(models.values())).study.learner
                learner.observed(learner.posterior.state.layout)  # This names an unknown word.
                raise ImpossibleError(
                    "No model can give the observation: it holds a value that was never simulated. "
                    "Code it as the simulators do, or simulate more if it is merely rare."
                )
            with torch.no_grad():
                evidences, root, second = weigh(list(models.values()), count, self._share)
        before = evidences.new_tensor([chances[name] for name in models]).log()
        shares, errors = (logits := evidences + before).softmax(0), _errors(logits, root)
        failures = [
            Finding(f"{name!r} gets probability zero. {error}", "model")
            for name, error in self._failures.items()
        ]
        failures += [
            Finding(
                f"{model.rarities.count} observed value(s) are in none of the latest simulations "
                f"of {name!r}, and were taken to be merely rare under it. If it can never give "
                "them, its probability is zero; more simulations would tell.",
                "simulations",
            )
            for (name, model), share in zip(models.items(), shares, strict=True)
            if model.rarities and share >= MIN_TELLING
        ]
        report = _report(models, logits, root, None if second is None else second + before)
        probabilities, sizes = (
            dict.fromkeys(self._models, 0.0) | dict(zip(models, each.tolist(), strict=True))
            for each in (shares, errors)
        )
        posteriors = {name: model.posterior for name, model in models.items()}
        return Weighed(probabilities, sizes, posteriors, report.after(failures))
