"""The RPC methods: each validates its parameters, makes a transition, and answers."""

from . import bus, calls, history, leases, operations, reports, resources, supervisor
from .registry import dispatch

__all__ = [
    "bus",
    "calls",
    "dispatch",
    "history",
    "leases",
    "operations",
    "reports",
    "resources",
    "supervisor",
]
