"""Benchmarks and studies, run on request."""
