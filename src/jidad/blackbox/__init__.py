"""Simulators in plain Python: calling them, keeping their calls, and training on an emulator.

It starts workers and writes the calls to disk. It imports `checks`, `methods` and what lies below.
Workers import `worker` alone, so neither that nor this file may import JAX.
"""
