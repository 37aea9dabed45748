"""The commands. A new one needs a line in ``main``, and its docstring is its --help.

``options`` and ``file_options`` have what several share. ``run`` and ``demo`` import their
machinery only after they have taken over the signals, so that an early one is obeyed.
"""
