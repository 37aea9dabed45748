"""A seeded generator of models whose answers are known, and the study that runs them.

A model is put together from parts that are drawn independently, so that their features mix:

1. What is read gives the exact posterior of one quantity, or of a mean and a scatter:
   `regression`, `inspections` or `samples`.
2. `effects` turns that quantity into an effect, with loads, bands and resonances.
3. `limits` draws what the effect is set against: a fixed limit, a variable, or many modes.
   In `members`, each mode has a posterior of its own.
4. `exact` sums over the posterior for the mean Pf and its quantiles.

Each part writes its share of the model's table and, apart from that, computes with numpy and
scipy. `monte_carlo` checks that the two agree. Only `study` imports betawatch.
"""
