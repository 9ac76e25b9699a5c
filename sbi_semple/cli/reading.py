"""All that a study's files and a few simulations say, before any budget is spent."""

from dataclasses import dataclass, field, replace

import numpy as np

from sbi_semple.cli.describing import record_of
from sbi_semple.cli.matching import Match
from sbi_semple.cli.outcomes import Roles
from sbi_semple.cli.rowlabels import labels_in
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.emulation import NamedNoise
from sbi_semple.inputs import RowNames


@dataclass(frozen=True)
class Reading:
    """What the models get, and the record of it.

    Attributes:
        roles: By model, what to take from its simulations.
        concerns: Whatever in the record a user should not overlook.
        order: That of the observed rows in `x_o`.
        labels: By model, the columns that tell the rows of a simulation apart.
        derived: By model, the other columns that it writes and the data lack.
        goes_beyond: Whether a model writes such a column, or rows that were not observed.
        row_names: What the data call the rows of one simulation.
        noise: Any that the study states, for these rows and outcomes.
    """

    x_o: dict[str, np.ndarray]
    roles: dict[str, Roles]
    record: list[str]
    concerns: list[str]
    order: np.ndarray
    labels: dict[str, tuple[str, ...]]
    derived: dict[str, tuple[str, ...]]
    goes_beyond: bool = False
    row_names: RowNames = field(default_factory=dict)
    noise: NamedNoise | None = None

    @classmethod
    def of(cls, study: StudyFile, matches: dict[str, Match]) -> "Reading":
        """From each model's match with the data. The first that labels its rows orders them."""
        lead = max(matches.values(), key=lambda match: bool(match.pairs))
        order, observed = lead.order(), lead.observed
        roles = {name: match.roles_for(order) for name, match in matches.items()}
        for name, match in matches.items():
            _check_rows(match, roles[name], study)
            if not match.pairs and (order != np.sort(order)).any():
                raise ValueError(
                    f"The model {name!r} does not write the labels {list(lead.pairs)}, by which "
                    "the rows of another are put in order. Let every model write them."
                )
        outcomes = list(dict.fromkeys(name for own in roles.values() for name in own.outcomes))
        ignored = [name for name in lead.ignored if name not in outcomes]
        concerns = [f"These observed columns are ignored: {ignored}"] * bool(ignored)
        concerns += observed.concerns
        concerns += [text for match in matches.values() for text in match.concerns]
        x_o, noise = observed.x_o(outcomes, order), None
        if study.noise is not None:
            if observed.errors and len(order) > 1 and not lead.roles.several:
                raise ValueError(
                    "Each observed row has its own error, but a simulation is one row. Let the "
                    "program write a row for each observed one, or name the conditions."
                )
            noise = study.noise.function(observed.table, order, x_o, outcomes)
            roles = {name: replace(own, outcomes=tuple(outcomes)) for name, own in roles.items()}
        labels = {
            name: (*match.pairs.values(), *match.further_labels) for name, match in matches.items()
        }
        derived = {name: match.derived for name, match in matches.items()}
        own = order[observed.owners[order] == observed.owners[order[0]]]
        goes_beyond = any(derived.values()) or (bool(lead.pairs) and lead.sizes[-1] > len(own))
        names = {lead.pairs.get(n, n): labels_in(observed.table, n) for n in lead.row_names(own)}
        row_names = {name: [cells[row] for row in own] for name, cells in names.items()}
        record = record_of(study, matches, roles)
        return cls(
            x_o, roles, record, concerns, order, labels, derived, goes_beyond, row_names, noise
        )


def _check_rows(match: Match, roles: Roles, study: StudyFile) -> None:
    """Raise if simulations of one length cannot be laid beside the data."""
    counts = set(np.bincount(match.observed.owners).tolist())
    if study.options.get("structure") == "session" or match.pairs or len(match.sizes) > 1:
        return
    if roles.several and (odd := counts - {match.sizes[0]}):
        raise ValueError(
            f"A simulation has {match.sizes[0]} rows, and {match.observed.table.source} has "
            f"{min(odd)}{' for an individual' * bool(match.observed.individual)}. Give both the "
            "same rows, or a column such as a time by which to pick the observed ones."
        )
