"""The points at which a likelihood is wanted."""

from betawatch.arrays import Array
from betawatch.model.joint import Joint
from betawatch.model.model import Model


class Hypotheses:
    """Values of the parameters, with what follows from them, worked out when first needed.

    A simulation adds this structure's variables to the ``scope``.
    """

    def __init__(self, model: Model, theta: Array) -> None:
        self.model, self.scope, self.count = model, model.scope(theta), len(theta)
        self._joints: dict[tuple[str, ...], Joint] = {}
        self._responses: dict[str, Array] = {}

    def joint(self, variables: tuple[str, ...]) -> Joint:
        if variables not in self._joints:
            self._joints[variables] = self.model.joint(variables, self.scope)
        return self._joints[variables]

    def response(self, channel: str) -> Array:
        if channel not in self._responses:
            self._responses[channel] = self.model.response(channel, self.scope)
        return self._responses[channel]
