"""`Ledger` and `AsyncLedger`. Standard library only.

The logic exists once, as coroutines that wait only through a `Runtime`. Under Trio or asyncio they
suspend; under the blocking runtime they never do, so `Ledger` runs them to their end in one step.
"""
