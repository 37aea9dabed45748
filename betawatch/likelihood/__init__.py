"""What readings say about the parameters: the likelihood, from summaries of bounded size.

``columns`` checks readings and turns them into arrays. ``Evidence`` sorts them into terms, one for
each channel (or group of correlated channels) and relation (a number, or a bound). A term is either
``draws`` of a variable or ``responses`` of the structure. It keeps a ``Summary``: a few weighted
rows whose log-likelihood is that of all its readings. The summary is exact for normal densities
(``Moments``, ``Regression``), and a fine quadrature rule otherwise (``Condensed``, ``Coreset``).
Those two also keep a random sample of raw readings, which gives the evidence's ``summary_gap``.
Readings whose errors are correlated come in ``pairs``, each given the one before it.
Those that share a discrepancy are ``wandering``: a ``filter_bank`` sums them exactly if their form
is linear, and otherwise ``filtering`` runs over their ``time_bins`` at each point. It carries a
``wander_state``, which ``leaps`` to a reading that is far beyond its reach.
Whole data sets go through a ``first_stage`` each, and then count as draws from a ``population``.

The likelihood is evaluated on a ``ParameterBatch``, which remembers what it has been asked. On a
batch that is kept, a new reading costs one matrix product, or the density of that one reading.

Terms and summaries never change, so copies of the evidence share them.
"""
