"""The site file: reading it, and checking it.

``tables`` reads the TOML and the files that it includes, and remembers where each key was written,
so that an error can say where. ``models`` fills in each asset from the model that it names.
``settings`` validates the result as a ``Site``, which is composed of the settings that each package
owns, and ``assets`` has an asset's own table. ``shards`` says which assets are whose in a fleet.

``file`` only names a site file. It imports nothing heavy, since ``run`` needs it at once.
"""
