"""Notifications that have yet to reach their route."""

from state.database import Table


class Notifications(Table):
    pass
