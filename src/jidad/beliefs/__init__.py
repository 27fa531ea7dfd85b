"""Beliefs: weighted draws of theta, the designs that they make best, and the posterior.

A belief works with any `Likelihood`, given or learnt. It imports `emulation` and what lies below.
"""
