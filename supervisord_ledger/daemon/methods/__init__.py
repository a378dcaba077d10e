"""The RPC methods: each validates its parameters, makes a transition, and answers."""

from . import calls, history, operations, reports, resources, supervisor
from .registry import dispatch

__all__ = ["calls", "dispatch", "history", "operations", "reports", "resources", "supervisor"]
