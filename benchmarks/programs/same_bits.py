"""Checks that each ordinary program has one result in each reproducible mode, whatever the machine.

Other machines are imitated by the thread count, OpenBLAS's kernel, NumPy's vector code and the placement of
arrays, or emulated by qemu, or given as other Pythons. The exit status is 1 if a result differs.
"""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from ._child import MODES, child, names


@dataclass
class Machine:
    name: str
    threads: int
    offset: int
    variables: dict[str, str] = field(default_factory=dict)
    python: Sequence[str] = (sys.executable,)

    def environment(self) -> dict[str, str]:
        counts = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OZBLAS_THREADS")
        # The short timeout stops OpenBLAS's idle threads from spinning, which only saves time.
        return dict.fromkeys(counts, str(self.threads)) | {"OPENBLAS_THREAD_TIMEOUT": "4"} | self.variables


def _imitations() -> list[Machine]:
    extensions = np.show_config("dicts")["SIMD Extensions"]
    old = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": " ".join(extensions.get("found", ()))}
    return [
        Machine("Nehalem's kernels, 2 threads", 2, 1, old),
        Machine("Sandy Bridge's kernels, 3 threads", 3, 3, {"OPENBLAS_CORETYPE": "Sandybridge"}),
    ]


def _emulations() -> list[Machine]:
    # qemu warns of each feature of these models that it lacks, so they are taken out.
    haswell = "Haswell-noTSX,-pcid,-x2apic,-tsc-deadline,-invpcid"
    epyc = "EPYC,-rdseed,-sha-ni,-fxsr-opt,-misalignsse,-3dnowprefetch,-osvw,-topoext,-nrip-save,-xsavec"
    return [
        Machine(
            f"qemu's {cpu.split(',')[0]}",
            threads,
            threads,
            python=("qemu-x86_64", "-cpu", cpu, sys.executable),
        )
        for threads, cpu in enumerate([haswell, epyc], 1)
    ]


def _differing(mode: str | None, machines: list[Machine], programs: list[str], n: int) -> int:
    count = 0
    with ExitStack() as stack:
        children = [stack.enter_context(child(mode, m.python, **m.environment())) for m in machines]
        for name in programs:
            digests = [c.run(name, n, m.offset)["digest"] for c, m in zip(children, machines, strict=True)]
            odd = [m.name for m, digest in zip(machines, digests, strict=True) if digest != digests[0]]
            if odd and mode:
                print(f"{mode}: {name} differs with {' and with '.join(odd)}", flush=True)
            count += bool(odd)
    print(
        f"{mode or 'native'}: {len(programs) - count} of {len(programs)} programs kept their bits", flush=True
    )
    return count


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.programs.same_bits", description=__doc__)
    parser.add_argument("programs", nargs="*", help="parts of names, such as eig or sparse. (default: all)")
    parser.add_argument("-n", type=int, default=1000, help="scales every program")
    parser.add_argument("--modes", nargs="+", choices=[*MODES, "native"], default=["native", *MODES])
    parser.add_argument("--qemu", action="store_true", help="emulate a Haswell and an EPYC, which is slow")
    parser.add_argument(
        "--python",
        action="append",
        metavar="COMMAND",
        help="compare these Pythons instead, the first on one thread, the next on two and so on",
    )
    args = parser.parse_args()
    if args.python:
        machines = [
            Machine(f"{python}, {i + 1} threads", i + 1, i, python=shlex.split(python))
            for i, python in enumerate(args.python)
        ]
    else:
        machines = [Machine("this machine, 1 thread", 1, 0), *(_emulations() if args.qemu else _imitations())]
    programs = names(args.programs)
    # Native runs show that the machines do differ.
    if "native" in args.modes and not _differing(None, machines, programs, args.n) and not args.qemu:
        sys.exit("the imitated machines changed no native result, so this check would prove nothing")
    differing = [_differing(mode, machines, programs, args.n) for mode in args.modes if mode in MODES]
    sys.exit(any(differing))


if __name__ == "__main__":
    main()
