"""The commands. A new one needs a line in ``main``, and its docstring is its --help.

``options``, ``file_options`` and ``inquiry`` have what several share. ``run`` and ``demo`` import
their machinery only after they have taken over the signals, so that an early one is obeyed.
"""
