"""Where a model comes from. It is stored in the manifest, and a personal model inherits it."""

from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from glucofed.config.settings import Settings

Epsilon = Annotated[float, Field(ge=1e-3, le=1e4)]
Delta = Annotated[float, Field(ge=1e-20, le=0.1)]
# A site names a folder after the run.
RunId = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,39}$")]


class Privacy(Settings):
    """In a run's settings, epsilon is the budget. In the results, it is what was spent."""

    mode: Literal["none", "secure", "dp"]
    epsilon: Epsilon | None = None
    delta: Delta | None = None

    @model_validator(mode="after")
    def _budget_goes_with_noise(self) -> Self:
        if {self.epsilon is None, self.delta is None} != {self.mode != "dp"}:
            raise ValueError("epsilon and delta go with privacy=dp, which needs both")
        return self


class Provenance(Settings):
    # None for a site's copy of the starter model, which no run made.
    run: RunId | None
    created: AwareDatetime
    # A start that was given by its path is "folder", since the path is no business of the sites.
    start: Literal["random", "starter", "latest", "folder"]
    # The run that made the starting model, if that is known.
    start_run: RunId | None = None
    privacy: Privacy
