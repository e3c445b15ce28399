"""Helpers for the tests, and the generators and judges that they share with the benchmarks."""
