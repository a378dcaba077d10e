"""Benchmarks: `make bench`, or `make bench ONLY="requests bus"`. Each measures its peer in the same run."""
