"""Stored stress tests: `load_stress` opens one, and `plots` has its charts."""

from results.stress.store import StressTest, load_stress

__all__ = ["StressTest", "load_stress"]
