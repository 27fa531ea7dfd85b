"""What a policy has learnt: its information gain, its posteriors and their calibration.

It may warn. It imports `checks`, `methods` and what lies below.
"""
