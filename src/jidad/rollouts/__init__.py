"""The simulation of one experiment: a policy and an environment, taking turns.

Everything here is pure. It imports `networks` and what lies below.
"""
