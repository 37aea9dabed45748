"""What is remembered of sources between messages and files."""

from state.database import Table


class Sources(Table):
    pass
