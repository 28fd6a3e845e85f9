"""What the checks in .ci, the deployment tests, the soak and the benchmarks share."""
