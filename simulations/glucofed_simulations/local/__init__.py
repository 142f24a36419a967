"""Real coordinator and site processes on one machine, for the demo, the benchmarks and the tests."""
