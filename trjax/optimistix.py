"""The trust-region methods as an Optimistix minimiser. It needs the `optimistix` extra."""

from ._adapters.optimistix import TrustRegion

__all__ = ["TrustRegion"]
