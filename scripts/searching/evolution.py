"""Keeps the costliest input of each sort, mutates those, and reports the ones that go too far."""

import copy
import json
import math
import random
import re
import time
from dataclasses import dataclass

from . import commands, kinds, tree
from .mutations import Mutator

NOVEL_SHARE = 0.25
INFLATED_SHARE = 0.3
MULTIPLIED_SHARE = 0.3
MAX_NOVEL = 200
MAX_NOVEL_BYTES = 16 * 1024
# A smaller gain may be noise.
RECORD_MARGIN = 1.2
# A run of a costly input takes seconds, and one of a crash milliseconds.
SHRINKING_RUNS = {"crash": 300, "cost": 12}


@dataclass
class Candidate:
    manifests: list
    score: float
    # Of the command that it costs most.
    arguments: list


class Search:
    def __init__(self, options, file):
        self.options = options
        self.limits = commands.Limits(options.cpu_limit, options.memory_limit)
        self.file = file
        self.kinds = kinds.all_kinds()
        self.random = random.Random(options.seed)
        self.mutator = Mutator(self.kinds, self.random)
        # Fresh inputs have their own dice, so that they do not depend on measured times.
        self.maker = Mutator(self.kinds, random.Random(f"fresh {options.seed}"))
        self.classes = "".join(json.dumps(it) + "\n---\n" for it in kinds.classes())
        # By the kind that takes the most bytes, and by the order of the input's size.
        self.costliest = {}
        # Inputs that drew a message which none had drawn before.
        self.novel = []
        self.messages = set()
        self.findings = set()
        self.served = 0
        self.tried = 0
        self.effort = 0
        self.worst = None
        self.start = time.monotonic()

    def run(self):
        # Costly inputs are slow to try, so the two ways share the effort and not the turns.
        effort = {self.explore: 0, self.breed: 0}
        while self.tried < self.options.inputs and self.elapsed() < self.options.duration:
            step = min(effort, key=effort.get) if self.costliest else self.explore
            before = self.effort
            step()
            effort[step] += self.effort - before

    def elapsed(self):
        return time.monotonic() - self.start

    def explore(self):
        """Tries a small input, which is where crashes are found soonest."""
        if self.novel and self.random.random() < NOVEL_SHARE:
            self.examine(self.mutator.mutated(self.random.choice(self.novel), self.random.choice(self.novel)))
        elif self.random.random() < INFLATED_SHARE:
            self.examine(self.mutator.inflated(self.mutator.fresh()))
        else:
            self.examine(self.maker.fresh())

    def breed(self):
        sorts = self.random.choices(list(self.costliest), k=4)
        sort = max(sorts[:3], key=lambda it: self.costliest[it].score)
        parent = self.costliest[sort]
        child = None
        if self.random.random() < MULTIPLIED_SHARE:
            child = self.multiplied(parent.manifests)
        child = child or self.mutator.mutated(parent.manifests, self.costliest[sorts[3]].manifests)
        if self.examine(child, parent.arguments):
            # Its other children would only find the same again.
            self.costliest.pop(sort, None)

    def multiplied(self, manifests):
        """With more copies of its largest object, if they fit."""
        room = tree.MAX_BYTES - sum(map(self.size, manifests)) - len(self.classes)
        manifests = copy.deepcopy(manifests)
        largest = max(manifests, key=self.size)
        # The copies' numbers make them a little longer.
        factor = min(self.random.choice([4, 16, 64]), 1 + 0.8 * room / self.size(largest))
        if factor < 2:
            return None
        self.mutator.multiply(manifests, largest, int(largest.count * factor))
        return manifests

    def size(self, manifest):
        return len(tree.manifests(self.mutator.tree([manifest])))

    def write(self, manifests):
        text = self.classes + tree.manifests(self.mutator.tree(manifests))
        if len(text) >= tree.MAX_BYTES:
            raise tree.TooLarge
        self.file.write_text(text)
        return text

    def execute(self, arguments):
        outcome = commands.run(self.options.binary, arguments, self.file, self.limits)
        self.effort += 1 if self.options.untimed else outcome.cpu_seconds
        return outcome

    def score(self, outcome):
        if self.options.untimed:
            return outcome.output_bytes
        return outcome.cpu_seconds / self.limits.cpu_seconds + outcome.memory_mib / self.limits.memory_mib

    def fault(self, outcome):
        if outcome.crash:
            return "crash"
        return "cost" if outcome.load(self.limits) > 1 else None

    def examine(self, manifests, first_arguments=None):
        """Says whether the input is a finding. Only the costliest of its sort gets every command."""
        try:
            size = len(self.write(manifests))
        except tree.TooLarge:
            return False
        self.tried += 1
        check, *others = commands.commands_for({self.kinds[it.kind].name for it in manifests})
        self.random.shuffle(others)
        first = [first_arguments] if first_arguments else [check, others[0]]
        sort = (self.main_kind(manifests), int(math.log(size, 6)))
        record = self.costliest[sort].score if sort in self.costliest else 0
        outcomes = []
        for arguments in first + [it for it in [check, *others] if it not in first]:
            if arguments not in first and max(map(self.score, outcomes)) <= record * RECORD_MARGIN:
                break
            outcome = self.execute(arguments)
            if self.fault(outcome):
                self.report(manifests, outcome)
                return True
            if arguments == check and size < MAX_NOVEL_BYTES:
                self.note_messages(manifests, outcome.output)
            outcomes.append(outcome)
            if self.is_promising(outcome):
                break
        self.served += any("localhost" in it.output for it in outcomes if it.arguments[0] == "render")
        worst = max(outcomes, key=self.score)
        if self.score(worst) > record:
            self.costliest[sort] = Candidate(manifests, self.score(worst), worst.arguments)
        if not self.worst or worst.load(self.limits) > self.worst.load(self.limits):
            self.worst = worst
        if self.is_promising(worst) and self.score(worst) > record * RECORD_MARGIN:
            larger = self.multiplied(manifests)
            return bool(larger) and self.examine(larger, worst.arguments)
        return False

    def is_promising(self, outcome):
        """Whether a few times as much would pass a limit, which is then tried at once."""
        if self.options.untimed:
            return False
        return outcome.cpu_seconds > self.limits.cpu_seconds / 10 or outcome.memory_mib > self.limits.memory_mib / 2

    def note_messages(self, manifests, output):
        # Without names, numbers and quoted values, a message stands for a branch of the code.
        lines = re.findall(r"(?:error|warning)\[.*", output)[:50]
        messages = {re.sub(r'"[^"]*"|\S*[\d/]\S*', "", line)[:100] for line in lines}
        if not messages <= self.messages:
            self.messages |= messages
            self.novel = [*self.novel[-MAX_NOVEL:], manifests]

    def main_kind(self, manifests):
        return max(manifests, key=self.size).kind

    def report(self, manifests, outcome):
        fault = self.fault(outcome)
        identity = outcome.crash or (self.main_kind(manifests), *outcome.arguments[:2])
        if identity in self.findings:
            return
        self.findings.add(identity)
        heading = f"{fault} after {self.elapsed():.0f} s and {self.tried} inputs"
        manifests, outcome = self.shrunk(manifests, outcome)
        text = self.write(manifests)
        outlines = [tree.outline(run) for run in self.mutator.tree(manifests).runs]
        self.options.output.mkdir(parents=True, exist_ok=True)
        saved = self.options.output / f"{self.options.seed}-{len(self.findings)}-{fault}.yaml"
        saved.write_text(text)
        print(f"{heading}: {saved}, {len(text)} bytes", outcome, *outlines, sep="\n  ", flush=True)

    def shrunk(self, manifests, outcome):
        runs_left = SHRINKING_RUNS[self.fault(outcome)]
        skipped = 0
        while runs_left > 0:
            candidates = list(self.mutator.smaller(manifests))
            if skipped >= len(candidates):
                break
            runs_left -= 1
            self.write(candidates[skipped])
            again = self.execute(outcome.arguments)
            if self.fault(again) and again.crash == outcome.crash:
                manifests = candidates[skipped]
                outcome = again
            else:
                skipped += 1
        return manifests, outcome
