"""A likelihood that is learnt from a simulator's calls, and that can stand in for it.

It serves any kind of model. It imports `optimisation`, `networks` and what lies below.
"""
