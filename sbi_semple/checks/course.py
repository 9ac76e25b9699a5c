"""What the course of a study says: its last change, and the models that came second."""

from sbi_semple.checks.information import MAX_LOST_NATS
from sbi_semple.checks.report import Finding, Verdict

# A last round may still narrow a posterior by this many times what a settled one does.
MAX_LAST_CHANGE = 1.5


def settling_verdict(change: float) -> Verdict:
    """From the last round's change, as a multiple of what counts as settled."""
    text = (
        "The study had not settled when its budget ended: the last round still moved or narrowed "
        "the posterior much. Ask for more simulations; with a checkpoint, a study keeps those that "
        "it has. Narrower priors also help, if they are vague."
    )
    level = min(max(change, 0.0) / MAX_LAST_CHANGE, 99.0)
    return Verdict("not settled", level, Finding(text, "simulations"))


def rival_verdict(missed: float) -> Verdict:
    """From the nats that the chosen model gained when a rival of another kind joined it."""
    text = (
        "The fit loses information: a model of another kind finds more in x, so the posterior is "
        "too wide or misplaced. Add simulations, or pass statistics that you trust as a summary_fn "
        "beside structure=."
    )
    return Verdict("rival's information", missed / MAX_LOST_NATS, Finding(text, "information"))
