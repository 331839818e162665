"""The memory that a compiled call needs, by XLA's own account."""

from typing import Any

_FLOAT64_BYTES = 8


def working_bytes(executable: Any) -> int:
    """Temporaries plus outputs. The arguments exist before the call, so they don't count."""
    analysis = executable.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def working_vectors(executable: Any, n: int) -> float:
    return working_bytes(executable) / (_FLOAT64_BYTES * n)
