#!/bin/sh
# A nested job under a throwaway daemon: one process is killed, and the rest is cleaned up.
set -eu

folder=$(mktemp -d)
export HOME="$folder" LEDGER_SOCKET="$folder/ledger.sock"
cd "$folder"
ledger-supervisor serve --socket "$LEDGER_SOCKET" --state-dir "$folder" 2>daemon.log &
daemon=$!
trap 'ledger-supervisor kill demo 2>/dev/null || true; kill $daemon; wait $daemon; rm -rf "$folder"' EXIT

say() { printf '\n== %s\n' "$*"; }
await() {
  for _ in $(seq 300); do "$@" && return; sleep 0.1; done
  echo "gave up waiting for: $*" >&2
  exit 1
}

cat >release.sh <<'JOB'
ledger-supervisor run --name compile --temp-dir objects -- sh -c '
  mkdir objects && touch objects/main.o
  ledger-supervisor update --status "main.c" --progress 0.4
  echo $$ >compile.pid; exec sleep 600' &
ledger-supervisor run --name tests -- sh -c '
  setsid sh -c "echo \$\$ >database.pid; exec sleep 600" &   # slips out of the process group
  ledger-supervisor update --status "12 of 80" --progress 0.15
  echo $$ >tests.pid; exec sleep 600' &
wait
JOB

await test -S "$LEDGER_SOCKET"
say "Start a job with two steps. One makes a temporary folder; the other starts a server that detaches."
id=$(ledger-supervisor run --detach --name release --key demo -- sh release.sh)
await test -s compile.pid -a -s tests.pid -a -s database.pid
ledger-supervisor ps

say "kill -KILL $(cat compile.pid), the compiler"
kill -KILL "$(cat compile.pid)"
ledger-supervisor wait "$id" || true
ledger-supervisor show "$id"

say "What is left"
for name in compile tests database; do
  if kill -0 "$(cat $name.pid)" 2>/dev/null; then echo "$name: STILL RUNNING"; exit 1; fi
  echo "$name (pid $(cat $name.pid)): gone"
done
if [ -e objects ]; then echo "objects/: STILL THERE"; exit 1; fi
echo "objects/: gone"
