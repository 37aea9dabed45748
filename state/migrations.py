"""The schema. A released migration is never edited: add another below it.

Times are microseconds since 1970 in UTC, and negative before.
"""

import sqlite3

from sqlite_utils import Database, Migrations

migrations = Migrations("betawatch")


@migrations(name="001_create")
def _create(db: Database) -> None:
    db.executescript("""
        create table readings (
            id integer primary key,
            asset text not null,
            observation integer not null,  -- shared by the values of one joint observation
            channel text not null,
            time integer not null,         -- the sender's, or else the time received
            value real not null,
            sender_id text,
            received integer not null,
            digest integer                 -- of the message, if it has neither id nor time
        );
        create index readings_in_order on readings (asset, id);
        create index readings_by_time on readings (asset, channel, time, value);
        create index readings_by_sender on readings (asset, sender_id) where sender_id is not null;

        create table rejected (
            id integer primary key,
            received integer not null,
            topic text not null,
            reason text not null,
            payload blob not null
        );

        create table checkpoints (
            asset text primary key,
            fingerprint text not null,
            last_reading integer not null,
            text text not null
        );

        create table grids (
            serial integer primary key autoincrement,
            fingerprint text not null unique,
            model_fingerprint text not null,
            saved integer not null,
            text text not null
        );

        create table assessments (
            id integer primary key,
            asset text not null,
            time integer not null,
            pinned integer not null,       -- it changed an alert, so it is never thinned
            text text not null
        );
        create index assessments_in_order on assessments (asset, id, time, pinned);

        create table alerts (
            id integer primary key,
            asset text not null,
            alert text not null,
            text text                      -- null from when the rule left the site file
        );
        create index alerts_in_order on alerts (asset, alert, id);

        create table outbox (
            id integer primary key autoincrement,
            topic text not null,
            payload text not null
        );
        create table retained (topic text primary key, payload text not null);

        create table session (client_id text not null);
        insert into session values ('betawatch' || lower(hex(randomblob(7))));
        create table subscriptions (filter text primary key);
    """)


def migrate(db: Database) -> None:
    """Bring a store up to date, and leave untouched any file that is not ours to change."""
    if (tables := db.table_names()) and migrations.migrations_table not in tables:
        raise sqlite3.DatabaseError("this database belongs to another program")
    known = {migration.name for migration in migrations.pending(Database(memory=True))}
    if any(migration.name not in known for migration in migrations.applied(db)):
        raise sqlite3.DatabaseError("a newer betawatch wrote this store; upgrade to read it")
    db.enable_wal()
    if migrations.pending(db):
        # Takes the write lock first, in case a command and the agent start together.
        db.execute("begin immediate")
        migrations.apply(db)
        db.commit()
