"""The store's periodic maintenance: backups, and thinning what is old."""

import logging
import shutil
import time
from datetime import UTC, datetime
from threading import Event

from betawatch_adapters.schedule import Schedule
from betawatch_agent.alerts import Evaluation
from betawatch_agent.site.settings import Site
from betawatch_state import backups
from betawatch_state.database import Damaged, StoreError
from betawatch_state.store import BackupSettings, Store

log = logging.getLogger(__name__)

BACKUP_CHECK, THINNING, RETRY = 60.0, 300.0, 3600.0  # Seconds.


class Housekeeping:
    def __init__(self, site: Site, store: Store, schedule: Schedule, closing: Event) -> None:
        self._site, self._store, self._closing = site, store, closing
        self._next_attempt = 0.0
        self.backups: Evaluation | None = None
        """Whether the scheduled backups are failing, once that is known."""
        keep = site.store.thin_after
        schedule.every(min(THINNING, keep.total_seconds()) if keep else THINNING, self.thin)
        if settings := site.store.backup:
            schedule.every(min(BACKUP_CHECK, settings.every.total_seconds() / 4), self.back_up)

    def thin(self) -> None:
        store, keep = self._store, self._site.store.thin_after
        store.rejected.trim()
        for name in self._site.assets:
            if self._closing.is_set():
                return
            store.assessments.thin(name, datetime.now(UTC))
            store.pending.flush(name, datetime.now(UTC))  # Its sensors may have fallen silent.
            # The pause lets readings in.
            while keep and store.packs.thin(name, keep, datetime.now(UTC)):
                if self._closing.wait(0.05):
                    return

    def back_up(self) -> None:
        """Make a backup if one is due. The folder's dates decide, so a restart changes nothing."""
        if (settings := self._site.store.backup) is None or time.monotonic() < self._next_attempt:
            return
        try:
            self._back_up(settings, datetime.now(UTC))
            self.backups = Evaluation(False, None, "Backups are being made.")
        except (StoreError, OSError) as error:
            if self._closing.is_set():
                return
            if isinstance(error, Damaged):
                self._store.damaged(error.detail)
            cause = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) else error
            self.backups = Evaluation(True, None, f"The store could not be backed up. {cause}")
            self._next_attempt = time.monotonic() + min(RETRY, settings.every.total_seconds())

    def _back_up(self, settings: BackupSettings, now: datetime) -> None:
        path, folder = self._site.store.path, settings.folder
        folder.mkdir(exist_ok=True)
        # Dates may lie ahead, after a jump of the clock.
        ages = {each: abs(now - made) for each, made in backups.listed(path, folder).items()}
        if any(age < settings.every for age in ages.values()):
            return
        backups.clear_partial(path, folder)
        if shutil.disk_usage(folder).free < 1.2 * path.stat().st_size:
            raise StoreError(f"{folder}: there is too little room.")
        backups.copy(path, target := backups.dated(path, folder, now), self._closing.is_set)
        log.info("Backed up to %s.", target)
        for each in sorted(ages, key=ages.__getitem__)[settings.keep - 1 :]:
            each.unlink()
