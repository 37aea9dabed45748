"""Read-only queries for the dashboard and the report."""

from state.database import Table


class Overview(Table):
    pass
