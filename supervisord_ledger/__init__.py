"""Structured concurrency across processes."""

__version__ = "0.1.0"
