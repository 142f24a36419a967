"""Where a run's training started and where it stopped, in plain words."""

from glucofed.metrics import Choice, Metrics
from glucofed.utils.progress import LOGGER

START_WORDS = {"random": "random weights", "starter": "the starter model", "latest": "the coordinator's latest model"}
NO_CHANGE_PERCENT = 0.005


def training_summary(metrics: Metrics) -> str:
    """Empty for a model with neither a starter nor rounds."""
    if metrics.is_validation:
        return f"This is a validation of {start_words(metrics)}. No shared model was trained, delivered or changed."
    if metrics.start == "random" and not metrics.learning_curves:
        return ""
    choices = (_choice(name, choice, metrics.privacy.mode == "dp") for name, choice in metrics.choices.items())
    return " ".join([f"Training started from {start_words(metrics)}.", *choices])


def held_out_notice(metrics: Metrics) -> str:
    if not metrics.held_out:
        return ""
    return (
        f"Held out of training and validation: {', '.join(metrics.held_out)}. Only the rows of groups that are marked "
        "as held out count these patients, and all other scores leave them out."
    )


def promotion_notice(metrics: Metrics) -> str:
    """Empty for a simulation."""
    if (promotion := metrics.promotion) is None:
        return ""
    if promotion.previous_run is None:
        return "This is the coordinator's first model, and so its latest."
    if (change := promotion.change_percent) is None:
        cause = (
            "the comparison showed no clear difference" if metrics.privacy.mode == "dp" else "no comparison was made"
        )
    elif abs(change) < NO_CHANGE_PERCENT:
        cause = f"its validation error is {'slightly lower' if promotion.is_latest else 'no lower'}"
    else:
        amount = "clearly" if metrics.privacy.mode == "dp" else f"{abs(change):.2f}%"
        cause = f"its validation error is {amount} {'lower' if change < 0 else 'higher'}"
    previous = f"that of run {promotion.previous_run}"
    if promotion.is_latest:
        return f"This model replaces {previous} as the coordinator's latest: {cause}."
    return f"This model does not become the coordinator's latest, which stays {previous}: {cause}."


def seen_before_notices(metrics: Metrics) -> list[str]:
    """Which of the run's figures may be too good, because a model had met the patients before."""
    seen, start, notices = metrics.seen_by_start, start_words(metrics), []
    opening = "This validates" if metrics.is_validation else "The run started from"
    effect = "so the errors may be lower than they would be for new patients"
    if seen.patients:
        notices.append(f"{opening} {start}, which has already learnt from {_some(seen.patients, metrics)}, {effect}.")
    elif seen.sites:
        sites = ", ".join(seen.sites)
        notices.append(f"{opening} {start}, which has already learnt from the patients of {sites}, {effect}.")
    elif not seen.is_complete:
        notices.append(f"It is not known whether {start} has learnt from these patients before.")
    if metrics.seen_by_starter:
        rival = "another model" if metrics.is_validation else "joining"
        notices.append(
            f"Staying out uses the starter model, which was trained on {_some(metrics.seen_by_starter, metrics)}, so "
            f"{rival} may have less to add than it would for new patients."
        )
    return notices


def warn_of_start(metrics: Metrics) -> None:
    if metrics.seen_by_start.patients or metrics.seen_by_start.sites:
        LOGGER.warning("The starting model has already learnt from patients of this run.")


def start_words(metrics: Metrics) -> str:
    return START_WORDS.get(metrics.start, f"the model in {metrics.start}")


def _some(count: int, metrics: Metrics) -> str:
    return f"{count} of the run's {metrics.patients} patient{'s' * (metrics.patients > 1)}"


def _choice(name: str, choice: Choice, has_noise: bool) -> str:
    if has_noise and not choice.rounds_trained:
        if choice.has_global_head:
            return f"Under noise, only the head of {name} was fitted."
        return f"The noise drowned what the patients could teach {name}, so it kept the starting weights."
    if choice.chosen_round:
        head = "a head fitted to all patients' sums, and " * choice.has_global_head
        share = f"{choice.share:.0%} of " * (choice.share < 1)
        kept = f"{head}{share}the training up to round {choice.chosen_round} of {choice.rounds_trained}"
        return f"For {name}, validation chose {kept}."
    kept = "a head fitted to all patients' sums" if choice.has_global_head else "the starting weights"
    rounds = f"{choice.rounds_trained} round{'s' * (choice.rounds_trained > 1)}"
    dropped = f", and kept nothing of its {rounds} of training" * bool(choice.rounds_trained)
    return f"For {name}, validation chose {kept}{dropped}."
