"""Runs the binary on an input, under caps on its memory and its CPU time."""

import math
import os
import re
import resource
import signal
import subprocess
import tempfile
import threading
from dataclasses import dataclass

MIB = 1024 * 1024
# Far enough above the limit that an input is measured, and not only stopped.
MEMORY_CAP = 2048 * MIB
OUTPUT_CAP = 512 * MIB
OUTPUT_READ = 256 * 1024
SETTINGS = ["--ingress-classes=nginx,traefik", "--catch-all-namespaces=a"]


@dataclass
class Limits:
    cpu_seconds: float
    memory_mib: float


@dataclass
class Outcome:
    arguments: list
    cpu_seconds: float
    memory_mib: float
    output_bytes: int
    # The start of what it printed.
    output: str
    crash: str

    def load(self, limits):
        """Above 1 if it is past a limit."""
        return max(self.cpu_seconds / limits.cpu_seconds, self.memory_mib / limits.memory_mib)

    def __str__(self):
        return f"{' '.join(self.arguments)}: {self.cpu_seconds:.2f} s, {self.memory_mib:.0f} MiB {self.crash}".strip()


def commands_for(kinds):
    """`kinds` are the names of the kinds that the input has."""
    commands = [["check", *SETTINGS]]
    for engine in ["caddy", "traefik"]:
        commands.append(["render", f"--engine={engine}", *SETTINGS])
        if kinds & {"HTTPRoute", "GRPCRoute", "ListenerSet"}:
            commands.append([*commands[-1], "--gateway=a/web"])
    # No other command reads these.
    if "IngressRoute" in kinds:
        commands.append(["import"])
    return commands


def run(binary, arguments, file, limits):
    cpu_cap = math.ceil(limits.cpu_seconds * 1.5)
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        child = subprocess.Popen(
            [binary, *arguments, f"--filename={file}"],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            env={"KUBECONFIG": os.devnull, "MIMALLOC_PURGE_DELAY": "0"},
        )
        caps = {resource.RLIMIT_CPU: cpu_cap, resource.RLIMIT_DATA: MEMORY_CAP, resource.RLIMIT_FSIZE: OUTPUT_CAP}
        for name, cap in {**caps, resource.RLIMIT_CORE: 0}.items():
            resource.prlimit(child.pid, name, (cap, cap))
        # A deadlock takes no CPU time.
        watchdog = threading.Timer(60 + 20 * cpu_cap, os.kill, [child.pid, signal.SIGTERM])
        watchdog.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
        finally:
            watchdog.cancel()
        child.returncode = os.waitstatus_to_exitcode(status)
        size = output.seek(0, os.SEEK_END)
        text = start_of(errors) + start_of(output)
    cpu_seconds = usage.ru_utime + usage.ru_stime
    outcome = Outcome(arguments, cpu_seconds, usage.ru_maxrss / 1024, size, text, "")
    is_stopped_by_a_cap = child.returncode < 0 and outcome.load(limits) > 1
    if not is_stopped_by_a_cap:
        outcome.crash = crash(child.returncode, text)
    return outcome


def start_of(file):
    file.seek(0)
    return file.read(OUTPUT_READ).decode(errors="replace")


def crash(status, output):
    """Where it crashed, or nothing. The compiler reports a panic that it caught as InternalError."""
    if panic := re.search(r"panicked at (\S+:\d+)|InternalError", output):
        return panic.group()
    return "" if status in (0, 1, 2) else f"exit status {status}"
