"""Tests the model against the readings, at a cost that does not grow with their number.

    sample → observations → normal scores at points of the posterior → tests → root cause

- ``observations`` prepares the bounded sample that each channel's series keeps, ``fit`` picks the
  points, and ``predictions`` says what a channel should read at each. Together they give the
  ``scores``, which are standard normal if the model is right. With a discrepancy, each prediction
  is ``filtered`` from the earlier readings.
- ``prior``, ``scatter``, ``trend``, ``distribution``, ``dependence``, ``stuck`` and ``outlier``
  each look for one kind of ``misfit``. Most weigh the model against a wider one by a Bayes factor.
  Under the model, the chance that such a factor ever reaches 1/α is at most α, however often it is
  looked at (Ville's inequality). ``significance`` shares α out.
- ``blame`` fits again without the suspects, and ``diagnosis`` reports causes rather than symptoms.
- ``checker`` does that when it is due, or when ``screening`` finds a new reading unusual.
"""
