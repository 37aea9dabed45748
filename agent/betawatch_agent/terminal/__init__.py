"""Text for a terminal or a log, which the commands and the running agent share.

``display`` words figures and assessments, ``grids`` how far a grid has come, and ``messages`` what
a sensor sent. What only one command prints is in that command's file.
"""
