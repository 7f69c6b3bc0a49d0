"""Check a range of seeds, or show one."""

import sys
from collections import Counter
from time import process_time

import jax
import pennylane as qml

from tests.random_circuits.checking import check

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)


def summary(case):
    blocks = ", ".join(" ".join([*b.wrappers[::-1], b.name]) for b in case.blocks)
    how = (case.device, case.framework, case.diff_method, case.protocol, case.shots, case.cutting)
    return f"{blocks} | {' '.join(map(str, how))}"


def show(seed):
    verdict = check(seed)
    print(summary(verdict.case), f"x = {verdict.case.x}", sep="\n")
    print(*qml.tape.make_qscript(verdict.case.circuit)(verdict.case.x).circuit, sep="\n")
    print(verdict.kind, verdict.detail)
    return verdict.is_fault


def run(start, stop):
    totals, faults = Counter(), 0
    for seed in range(start, stop):
        began = process_time()
        verdict = check(seed)
        totals[f"{verdict.kind}: {verdict.detail}" if verdict.kind == "refused" else verdict.kind] += 1
        faults += verdict.is_fault
        seconds = process_time() - began
        if verdict.kind != "right" or seconds > 3:
            last_line = "".join(verdict.detail.strip().splitlines()[-1:])[:160]
            print(f"{seed} {verdict.kind} ({seconds:.1f} s): {summary(verdict.case)} | {last_line}", flush=True)
        if seed % 200 == 199:
            jax.clear_caches()
    print(f"Seeds {start} to {stop - 1}, in {process_time():.0f} CPU seconds: {dict(totals)}")
    return faults


if __name__ == "__main__":
    seeds = list(map(int, sys.argv[1:]))
    sys.exit(bool(show(*seeds) if len(seeds) == 1 else run(*seeds)))
