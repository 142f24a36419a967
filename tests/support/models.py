"""Models for tests."""

from functools import cache

from glucofed.config.compose import compose_settings
from glucofed.models.spec import ModelSpec

SLOW_LEARNERS = ("gulesir", "meijner", "munoz", "mayo", "khadem_lstm")


@cache
def small(name):
    """A model that trains in a moment. Overrides may follow its name."""
    spec = ModelSpec.from_entry(compose_settings("run", f"model={name}".split())["model"])
    spec = spec.model_copy(update={"members": spec.members[:3] + spec.members[3:][-1:]})
    spec = spec.changed(
        alone_steps=150 if name in SLOW_LEARNERS else 60,
        tune_steps=10,
        local_steps=2,
        max_windows=300,
        trees=5,
        sweeps=40,
    )
    return (
        spec.changed(batch_size=16, learning_rate=0.005)
        if name in ("khadem", "khadem_lstm", "aiello", "top_k")
        else spec
    )


def untrained(name, *overrides, seed=0):
    return ModelSpec.from_entry(compose_settings("run", [f"model={name}", *overrides])["model"]).untrained(seed)
