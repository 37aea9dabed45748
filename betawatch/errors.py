"""The exceptions that betawatch raises on purpose. Their text is written for the user."""


class BetawatchError(Exception):
    """The base of every error whose message says where, what, and what to do."""


class ModelError(BetawatchError, ValueError):
    """A model or a setting is wrong. The message has one line for each mistake."""


class ReadingError(BetawatchError, ValueError):
    """Readings do not have the form that the model's channels need."""


class AnalysisError(BetawatchError):
    """A computation cannot give an answer."""
