"""Check a range of seeds, or show one.

``--on-devices`` sets ``fast_simulation=False``, and ``--reuse`` sets ``reuse_qubits=True``. With
that, ``--aer`` runs them on Qiskit's simulator.
"""

import gc
import logging
import sys
from collections import Counter
from time import process_time

import jax
import pennylane as qml

from tests.random_circuits.catalogue import RECIPES
from tests.random_circuits.checking import verdicts

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
logging.getLogger("jax").setLevel(logging.CRITICAL)  # it logs each refusal on the host


def summary(case):
    blocks = ", ".join(" ".join([*b.wrappers[::-1], b.name]) for b in case.blocks)
    how = (case.device, case.framework, case.diff_method, case.protocol, case.shots, case.cutting)
    return f"{blocks} | {' '.join(map(str, how))}"


def show(seed, **options):
    for verdict in verdicts(seed, **options):
        print(summary(verdict.case), f"x = {verdict.case.x}", sep="\n")
        print(*qml.tape.make_qscript(verdict.case.circuit)(verdict.case.x).circuit, sep="\n")
        print(verdict.kind, verdict.detail, end="\n\n")
    return verdict.is_fault


def run(start, stop, **options):
    gc.freeze()  # spares the collector the imported modules
    gc.set_threshold(50_000)
    totals, kinds, unseen = Counter(), Counter(), set(RECIPES)
    for seed in range(start, stop):
        began = process_time()
        for verdict in verdicts(seed, **options):
            totals[verdict.kind] += 1
            if verdict.kind == "right":
                case = verdict.case
                unseen -= {block.name for block in case.blocks}
                kinds.update(
                    [case.framework, case.device, case.cutting, *["shots"] * bool(case.shots)]
                )
            seconds, began = process_time() - began, process_time()
            if verdict.kind != "right" or seconds > 3:
                reason = "".join(verdict.detail.strip().splitlines()[-1:])[:160]
                line = (
                    f"{seed} {verdict.kind} ({seconds:.1f} s): {summary(verdict.case)} | {reason}"
                )
                print(line, flush=True)
        if seed % 500 == 499:
            jax.clear_caches()
    print(f"Seeds {start} to {stop - 1}, in {process_time():.0f} CPU seconds: {dict(totals)}")
    print(f"Among those that are right: {dict(kinds.most_common())}")
    print(f"Operations in none of them: {sorted(unseen)}")
    return totals["wrong"] + totals["crash"]


if __name__ == "__main__":
    seeds = [int(argument) for argument in sys.argv[1:] if not argument.startswith("--")]
    check = show if len(seeds) == 1 else run
    options = {
        "fast_simulation": "--on-devices" not in sys.argv,
        "reuse_qubits": "--reuse" in sys.argv,
        "on_aer": "--aer" in sys.argv,
    }
    sys.exit(bool(check(*seeds, **options)))
