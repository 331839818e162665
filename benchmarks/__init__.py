"""Benchmarks of trjax against its peers. Run one with `python -m benchmarks.<name>`."""
