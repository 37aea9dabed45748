"""An asset's model: what is unknown, what is random, when it fails and what is read.

``Schema`` is the keys that the engineer writes, each validated by itself. ``CompiledModel`` adds
what follows from them, such as the prior and which names each formula uses; the mathematics takes
only this form. ``Model`` is the public class: a schema that has been compiled and has passed the
``checks`` across keys.

A ``Channel`` is one of five ``kinds``. A reading is a fresh draw of a variable, a measurement of
this structure, a detection, a data set, or a covariate for other channels' expressions.

Each ``family`` of the ``distributions`` turns its given numbers into ``marginals`` by ``matching``,
and ``joint`` correlates them. An ``expression`` is a sequence of ``operations``.
A variable that ``repeats`` acts by its ``worst_draw``, for which its ``sides`` are probed.
Grids and checkpoints are stored under a ``fingerprint``, which depends on the order of the fields.
"""
