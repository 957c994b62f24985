"""The search for the best values of free parameters, and for the value at which a key ends.

- `space.py`: intensities, β and wide ranges are taken in logarithms, and probabilities in log-odds.
  One that may be best at 0 turns linear below its first guess, so that 0 can be reached.
- `trials.py`: for a gradient, the program is compiled again with one coordinate moved by 1e-6, and
  its Lagrangian is evaluated with no solve. Where the program changes its shape, or does not change
  at all, a difference of two solves is used.
- `maximiser.py`: in these coordinates each finite-size cost is nearly an exponential, so the
  gradient also models the curvature. It holds no lock of SciPy's, so it can run inside any
  minimiser.
- `optimise.py`: if a climb finds no key, each parameter but a plan's probabilities is scanned
  across its range, and the two best peaks are climbed. A relay is tried with test states and with
  the sample alone, and a decoy that has all but vanished is tried too.
- `starts.py`: along a curve, the optima of the nearest three points predict the next. A plan
  starts from that or from the first guess, whichever is better.
- `boundaries.py`: an end of the key is bracketed by steps outward, and narrowed by the secant
  method. Optimised parameters are refined only until the sign of the rate is clear, and just past
  the end all other starts are tried.
"""
