"""How policies learn: bounds, gradients, the objective and recipes; and policies that search.

Everything here is pure. It imports `emulation`, `rollouts` and what lies below them.
"""
