"""Time one peer on arrays saved by benchmarks.speed: python -m benchmarks.peers.run PEER PREFIX REPEATS CAP."""

import importlib
import json
import resource
import signal
import sys
import time
from statistics import median

import numpy as np


def main(name: str, prefix: str, repeats: str, cap: str) -> None:
    peer = importlib.import_module(f"benchmarks.peers.{name}_peer")
    X, y, true = (np.load(f"{prefix}.{part}.npy") for part in ("X", "y", "coef"))
    task = int(np.count_nonzero(true)), bool(np.isin(y, (0, 1)).all())
    prepare = getattr(peer, "prepare", lambda X: X)
    few = np.union1d(np.flatnonzero(true), range(100))
    peer.fit(prepare(np.array(X[:3000, few], order="F")), y[:3000], *task)  # compiles, where the peer does
    X = prepare(X)
    seconds: list[float] = []
    while len(seconds) < int(repeats) and sum(seconds) < int(cap) / 2:
        signal.alarm(int(cap))  # ends the process, even inside compiled code
        started = time.perf_counter()
        coef = peer.fit(X, y, *task)
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    error, size = float(np.linalg.norm(coef - true)), int(np.count_nonzero(coef))
    print(json.dumps({"seconds": median(seconds), "gb": peak, "error": error, "size": size}))


if __name__ == "__main__":
    main(*sys.argv[1:])
