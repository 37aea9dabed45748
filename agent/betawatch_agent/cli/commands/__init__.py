"""One command a file, named after it. ``main`` finds it there, so there is no list to add it to.

A command's docstring is its --help. It imports its machinery only when it runs, so that --help
answers at once. ``options``, ``file_options``, ``operating`` and ``correcting`` are no commands,
but what several of them share.
"""
