"""Which algorithm a call gets. The sizes at which that changes are in `_defaults`."""
