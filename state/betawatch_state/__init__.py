"""The store: one SQLite file. ``store.Store`` has an attribute for each group of tables.

The ``readings`` and ``corrections`` are the truth, and are only ever added to. ``repeats`` decides
which readings are new, ``pending`` makes them cheap to write, and ``packs`` compresses old ones.
``history`` reads them back for an assessment, and ``overview`` for the dashboard. Grids and
checkpoints can be rebuilt from them.

``alerts``, ``assessments``, ``outbox`` and ``notifications`` are written in one transaction, so
that nothing is recorded without being sent, or sent without being recorded.

All threads share one connection (``database``), so no statement may take long: a long read goes in
batches. ``schema`` has the migrations. ``backups``, ``restoration`` and ``transfer`` work on whole
stores, and ``staging`` holds a file's readings until all of it has been understood.
"""
