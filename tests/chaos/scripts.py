"""Random `run` lines and shell scripts, with descendants that try to get away."""

import shlex

from .evidence import WITNESSES

# Only descendants that the product must end run this program, for longer than any scene may take.
LEFTOVER = "sleep"
_REST = f"{LEFTOVER} 600"
_ESCAPES = (
    f"{_REST} &",
    f"setsid {_REST} &",
    f"(setsid {_REST} &)",
    f"(trap '' TERM; exec {_REST}) &",
    f"({_REST} & {_REST} & wait) &",
)
_UNMARKED = f"(env -i /usr/bin/setsid /bin/{_REST} &)"
_KEYS = 6


def escapes(plan):
    ways = (*_ESCAPES, _UNMARKED) if plan.unmarked else _ESCAPES
    return [plan.choice(ways) for _ in range(plan.randrange(3))]


def script(plan, depth, first=()):
    lines = ['echo "call $LEDGER_OPERATION_ID $LEDGER_CALL_ID" >>notes', *first, *escapes(plan)]
    if depth and plan.chance(0.5):
        lines.append(shlex.join(run_line(plan, depth - 1, nested=True)) + plan.choice(("", " &")))
    lines.append(f"{LEFTOVER} {plan.uniform(0.5, 3):.2f}")
    if plan.doomed:
        lines.append(plan.choice(("exit 3", "kill -KILL $$", "exit 0")))
    return "\n".join(lines)


def run_line(plan, depth, *, nested=False):
    options, first = ["--name", plan.name], []
    if plan.chance(0.4):
        key = f"job-{plan.randrange(_KEYS)}"
        # Only the outermost queues: two jobs that queue for each other's key wait for ever.
        options += ["--key", key, *["--queue"] * (not nested and plan.chance(0.5))]
        first.append(f'exec 9>{WITNESSES}/{key}; flock -n 9; [ $? != 1 ] || echo "twice {key}" >>notes')
    if plan.chance(0.5):
        options += ["--temp", path := f"{plan.word()}.temp"]
        first.append(f"echo text >{path}")
    if plan.chance(0.2):
        options += ["--temp-dir", path := f"{plan.word()}.temp"]
        first.append(f"mkdir -p {path}/inner && echo text >{path}/inner/file")
    if nested and plan.chance(0.4):
        options.append("--contain")
    if plan.chance(0.2):
        options += ["--cleanup-cmd", "true"]
    if plan.doomed and plan.chance(0.5):
        options += ["--timeout", f"{plan.uniform(0.1, 2):.2f}"]
    return ["ledger-supervisor", "run", *options, "--", "sh", "-c", script(plan, depth, first)]
