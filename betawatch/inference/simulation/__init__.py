"""Updating by simulation, for readings of this very structure and for vectors and fields.

Such readings inform the variables too, so no stored β(θ) can serve. Instead Pf is the ratio of two
integrals over all that is unknown: the likelihood over the failure event, and the likelihood alone.

- ``space`` lays the unknowns on standard normal axes, and ``transport`` changes coordinates so that
  the posterior is nearly standard normal again. ``margins`` scales the limit state.
- ``integrand`` presents these to ``betawatch.sampling``, and ``integrator`` chooses the sampler.
- ``job`` is one whole simulation. Its ``outcome`` is weighted points, which later readings can
  reweight, and ``figures`` turns those into the distribution of Pf.
- ``regression`` carries β from the nested runs to the posterior's points, and ``stratified``
  chooses those points so that a few give precise quantiles.

Work comes in independent runs, so points have shape (runs, points, dimension). In the augmented
form the runs are replicates. In the nested form each has fixed parameters of its own.
"""
