"""Writes the pickles beside this file. Each is named for the released commit that ran this script.

python write.py COMMIT.pickle
"""

import functools
import pickle
import sys

import numpy as np

import lapack_bridge
import ozblas

if __name__ == "__main__":
    a = np.arange(1.0, 13).reshape(3, 4) / 7
    with ozblas.record() as calls:
        ozblas.dgemm(1.0, a, a.T, slices=3)
        ozblas.dsyrk(1.0, a, slices="exact", scheme="moduli")
    with ozblas.interpose(slices=4, min_size=16, audit=True) as report:
        np.full((20, 30), 0.1) @ np.full((30, 40), 0.3)
        np.ones((2, 3)) @ np.ones((3, 4))
        np.linalg.solve(np.eye(20) + 0.01, np.ones(20))
    with ozblas.interpose(slices="exact", refine=True) as refined_report:
        np.linalg.solve(np.eye(20) + 0.01, np.ones(20))
    with ozblas.config(slices=(5, 2), threads=1) as settings:
        pass
    objects = {
        "slices": ozblas.Slices(4, 3, bits=5, rounding="nearest", products="all", accumulate="float"),
        "plan": ozblas.plan(a, a.T, scheme="moduli"),
        "records": calls,
        "prepared": ozblas.prepare(a),
        "prepared transpose": ozblas.prepare(a).T,
        "report": report,
        "settings": settings,
        "split": ozblas.split(a, a.T, 2),
        "function": functools.partial(ozblas.matmul, slices="exact"),
        "functions": {name: getattr(ozblas, name) for name in ozblas.__all__},
        "refined report": refined_report,
        "solvers": {name: getattr(lapack_bridge, name) for name in lapack_bridge.__all__},
    }
    # What the release itself said of them, in plain data.
    facts = {
        "plan": dict(vars(objects["plan"])),
        "plan text": repr(objects["plan"]),
        "records": [{**vars(call), "plan": dict(vars(call.plan))} for call in calls],
        "report": report.to_json(),
        "refined report": refined_report.to_json(),
        "product with slices": ozblas.matmul(a, a.T, slices=objects["slices"]).tolist(),
    }
    with open(sys.argv[1], "wb") as file:
        pickle.dump((facts, {name: pickle.dumps(x, 4) for name, x in objects.items()}), file, 4)
