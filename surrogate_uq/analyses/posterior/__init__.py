"""How every analysis sees a model: its predictions, its noise, and how wrong it may be.

Start at ``protocol``. ``number`` and ``curve`` implement it, and ``adapter`` makes the calls to the user's model.
Each source of error that widens an interval has a module, which gives its formula:

====================================  ==================  ==========================================================
The error of                          Module              Method
====================================  ==================  ==========================================================
a finite sample of the inputs         ``replicates``      The jackknife over independent streams of points
the surrogate                         ``draws``           Random error functions, scaled by the held-out residuals
the surrogate, under a narrow law     ``extent``          A variogram, which splits the error into scatter and bias
runs that crashed or were censored    ``gaps``            Manski's worst-case bounds
runs that may be glitches             ``suspects``        The union of the intervals with and without them
an input law from a calibration       ``law_error``       The standard errors of a fitted normal law
====================================  ==================  ==========================================================

``intervals`` turns the draws into 95 % intervals.
"""
