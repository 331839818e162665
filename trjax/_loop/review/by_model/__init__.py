"""The review of a solve whose model is exact. It probes only where that model is singular."""
