"""Where a channel's readings come from, and how they become the model's units."""

from betawatch.settings import Settings


class Wiring(Settings):
    pass
