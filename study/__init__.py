"""The simulator, reference policies, comparison reports, planning and benchmarks."""
