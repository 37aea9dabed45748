"""The store: one SQLite file, in WAL mode with full sync."""

from datetime import timedelta
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator

from betawatch.durations import Duration
from betawatch.settings import Settings
from betawatch_state.alerts import Alerts
from betawatch_state.assessments import Assessments
from betawatch_state.checkpoints import Checkpoints
from betawatch_state.claim import is_claimed
from betawatch_state.corrections import Corrections
from betawatch_state.database import Database, StoreError
from betawatch_state.derived import Derived
from betawatch_state.grids import Grids
from betawatch_state.history import History
from betawatch_state.notifications import Notifications
from betawatch_state.outbox import Outbox
from betawatch_state.overview import Overview
from betawatch_state.packs import Packs
from betawatch_state.pending import Pending
from betawatch_state.readings import Readings
from betawatch_state.rejected import Rejected
from betawatch_state.session import Session
from betawatch_state.sources import Sources


class BackupSettings(Settings):
    folder: Path
    every: Duration = timedelta(days=1)
    keep: int = Field(7, strict=True, ge=1)


class StoreSettings(Settings):
    path: Path = Path("betawatch.db")
    thin_after: Duration | None = None
    backup: BackupSettings | None = None

    @field_validator("path", mode="before")
    @classmethod
    def _check_path(cls, path: object) -> object:
        if not isinstance(path, str | Path) or not Path(path).name or "\0" in str(path):
            raise ValueError('should name a file, like "betawatch.db".')
        return path

    def within(self, folder: Path) -> Self:
        """Return the settings with their relative paths taken from ``folder``."""
        if backup := self.backup:
            backup = backup.model_copy(update={"folder": folder / backup.folder})
        return self.model_copy(update={"path": folder / self.path, "backup": backup})


class Store:
    """The tables of one file, or of memory if ``path`` is None. Any thread may use it.

    A write is on disk when it returns, unless it is inside ``with store.transaction()``. Other
    processes may read and write meanwhile; a write waits ``patience`` seconds for theirs.
    """

    def __init__(self, path: Path | None, *, patience: float = 5.0, claimed: bool = False) -> None:
        """``claimed`` says that the caller holds the claim, so no other agent is running on it."""

        def is_in_use() -> bool:
            return path is not None and not claimed and is_claimed(path)

        self.path = path
        self._database = database = Database(path, patience=patience, is_in_use=is_in_use)
        self.damaged = database.damaged
        self.transaction = database.transaction
        self.snapshot = database.snapshot
        self.close = database.close
        self.outside_writes = database.outside_writes
        self.readings = Readings(database)
        self.packs = Packs(database)
        self.pending = Pending(database)
        self.rejected = Rejected(database)
        self.checkpoints = Checkpoints(database)
        self.grids = Grids(database)
        self.assessments = Assessments(database)
        self.alerts = Alerts(database)
        self.outbox = Outbox(database)
        self.history = History(database)
        self.corrections = Corrections(database)
        # What each data set says about its own draw of the variables.
        self.stages = Derived(database, "stages", "key")
        # Each asset's prior and latest posterior, for drawing.
        self.portraits = Derived(database, "portraits", "asset")
        self.sources = Sources(database)
        self.notifications = Notifications(database)
        self.overview = Overview(database)
        self.session = Session(database)

    @property
    def damage(self) -> str | None:
        """Why it can only be read, once it has been found damaged."""
        return self._database.damage

    @classmethod
    def existing(cls, path: Path) -> Self:
        """Open a store in order to look at it, which should not create one."""
        if not path.exists():
            raise StoreError(f'{path}: there is no store yet. "betawatch run" creates it.')
        return cls(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
