"""Compiler options for single programs. They change no global setting."""

from typing import Any

# On a CPU that has them, 512-bit vectors save a tenth of a step and a quarter of an evaluation.
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

# For programs that run once, on little data.
QUICK_TO_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 0}
