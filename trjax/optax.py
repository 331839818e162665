"""The trust-region methods as an Optax transformation."""

from ._adapters.optax import TrustRegionState, trust_region

__all__ = ["TrustRegionState", "trust_region"]
