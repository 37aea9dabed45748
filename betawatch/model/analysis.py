"""The choice of methods, all of it optional."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from betawatch.settings import Invalid, Number, Settings

ReliabilityMethod = Literal["auto", "form", "sorm", "importance", "monte_carlo", "subset"]
UpdatingMethod = Literal[
    "adaptive", "direct", "grid", "univariate", "bivariate", "augmented", "nested"
]
Fit = Literal["auto", "points", "shifted_lognormal", "cubic_normal"]


class Analysis(Settings):
    """How β is computed at a node, and how readings turn it into a distribution of Pf."""

    reliability: ReliabilityMethod = "auto"
    samples: Annotated[int, Field(strict=True, ge=100, le=10**8)] | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    level: Annotated[int, Field(strict=True, ge=1, le=12)] | None = None
    updating: UpdatingMethod = "adaptive"
    fit: Fit = "auto"
    quantiles: tuple[Annotated[Number, Field(ge=0.001, le=0.999)], ...] = (0.5, 0.75, 0.9, 0.95)

    @property
    def weights_nodes(self) -> bool:
        """Whether readings weight the grid's own nodes, as in the papers."""
        return self.updating in ("grid", "univariate", "bivariate")

    @property
    def names_a_grid(self) -> bool:
        """Whether it asks for a particular grid or curve, which no other method then replaces."""
        return (self.updating, self.level, self.fit) != ("adaptive", None, "auto")

    @model_validator(mode="after")
    def _refuse_what_would_be_ignored(self) -> Self:
        if self.samples is not None and self.reliability in ("auto", "form", "sorm"):
            raise Invalid(
                f'reliability = "{self.reliability}" takes no number of samples. Remove the key, '
                'or choose "importance", "monte_carlo" or "subset".',
                "samples",
            )
        if self.level is not None and self.updating in ("univariate", "bivariate"):
            raise Invalid(f'updating = "{self.updating}" has no level. Remove the key.', "level")
        if self.fit == "points" and self.updating != "adaptive":
            raise Invalid('only updating = "adaptive" has points to read quantiles from.', "fit")
        return self
