"""Adaptive Bayesian experimental design from a simulator."""
