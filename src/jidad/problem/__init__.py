"""What a user states (a model, its prior and designs, a target), and the `Problem` made of that.

Nothing here has weights or effects. It imports `bench`, `runtime` and `errors`.
"""
