"""The parts that a `TrustRegion` is given, one for each thing that varies between methods."""
