from betawatch.errors import BetawatchError


class DeliveryError(BetawatchError):
    """A message may not have arrived. The text holds nothing of the route's URL."""
