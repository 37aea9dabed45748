"""Everything that faces outwards: brokers, sensors' formats, files, solvers, people.

Readings come in by two ways, and both end as ``observations.Observation``:

    broker → mqtt → decoding (which uses formats) → Observation
    a file → files                                → Observation

The two share the modules at this level. ``wiring`` checks a channel's value and converts it, with
``units``. ``times`` and ``clocks`` turn a sender's time into UTC, or refuse it.

``notifications`` and ``web`` lead out to people. ``solvers``, ``node_tables`` and ``grid_files``
exchange work with other programs. Nothing here knows the store or the site file as a whole.
"""
