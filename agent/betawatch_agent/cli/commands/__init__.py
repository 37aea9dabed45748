"""The commands. ``main`` finds them here, so there is no list to add one to.

Each has a file named after it, but for those in ``operating`` and ``correcting``, and ``options``
and ``file_options`` have what several share. A command's docstring is its --help. It imports its
machinery only when it runs, so that --help answers at once.
"""
