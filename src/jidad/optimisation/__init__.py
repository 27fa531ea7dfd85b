"""Gradient ascent on anything: `init` and `step`, the one loop over them, optimisers and budgets.

Nothing here knows of models or networks. It imports only `runtime` and `errors`.
"""
