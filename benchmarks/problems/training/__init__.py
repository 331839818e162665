"""`trjax.optax.trust_region` beside the optimisers of Optax, at equal warm wall time."""
