"""Compiler options for programs that take far longer to compile than to run.

On the CPU, XLA's newer emitters send every fused loop through MLIR and then LLVM as a module of its
own. The older ones, with one module for the program, compile it in about a third of the time.
"""

from typing import Any

from jidad.runtime.compiling import QUICK_TO_COMPILE

_ONE_MODULE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}

# For a program that runs once, on little data.
LEAST_EFFORT: dict[str, Any] = QUICK_TO_COMPILE | _ONE_MODULE

# For one that runs a simulator, which may be slow, and would be slower still if not optimised.
LOW_EFFORT: dict[str, Any] = {"xla_backend_optimization_level": 1} | _ONE_MODULE
