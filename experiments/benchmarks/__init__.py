"""These benchmarks compare tamed_torch with other libraries. Each ratio is between times from the same run."""
