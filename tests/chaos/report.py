"""Counts and findings."""

import shutil
from collections import Counter

_LONGEST_FINDING = 400


def _listed(counts):
    return ", ".join(f"{count} {name}" for name, count in sorted(counts.items())) or "none"


class Report:
    def __init__(self, keep):
        self.faults, self.counts, self.findings = Counter(), Counter(), Counter()
        self.lines = []
        self._keep = keep

    def find(self, check, text, scene=None):
        self.findings[check] += 1
        where = f"{scene.name} ({scene.kind}): " if scene else ""
        print(f"FOUND {check}: {where}{text}"[:_LONGEST_FINDING], flush=True)
        if scene and self._keep:
            (scene.folder / "faults").write_text("\n".join([*scene.history, text, ""]))
            shutil.copytree(scene.folder, self._keep / scene.name, dirs_exist_ok=True)

    def keep_log(self, path):
        if self._keep and self.findings:
            self._keep.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, self._keep / "daemon.log")

    def summary(self, seed, seconds):
        return "\n".join(
            [
                f"seed {seed}: {self.faults.total()} faults in {seconds:.0f} s",
                f"faults: {_listed(self.faults)}",
                f"checked: {_listed(self.counts)}",
                *self.lines,
                f"findings: {_listed(self.findings)}",
            ]
        )
