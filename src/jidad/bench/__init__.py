"""Reading a value at the bench: the one place that says what people's input means.

An exported `jidad_policy.py` carries a copy of what it uses from here. So these modules need only
NumPy and Python 3.8, and import each other's names singly. The exported JavaScript is held to them
by the cases in `tests/bench/cases.json`.
"""
