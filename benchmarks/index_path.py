"""A path of 100 lambdas for each candidate, against scikit-learn's enet_path with a precomputed Gram matrix.

Both run on one thread. Precision is the largest distance of a weight from the exact path. scikit-learn goes first,
in the faster of its two orders of coordinates, and bigeval's tolerance is then tightened until it is as precise.
"""

import argparse
import time

import numpy as np
import threadpoolctl
from sklearn.linear_model import enet_path

from bigeval import SparseIndex


def breeding_lines(lines, markers, rng):
    """Inbred lines from crosses among 60 parents of four origins, some parents used far more than others."""
    parents = rng.random((60, markers)) < rng.beta(0.7, 0.7, (4, markers))[np.arange(60) % 4]
    crosses = rng.choice(60, (max(lines // 25, 2), 2), p=rng.dirichlet(np.ones(60)))
    calls = np.empty((lines, markers), np.int8)
    for line, (one, other) in zip(calls, crosses[rng.integers(len(crosses), size=lines)], strict=True):
        switches = np.cumsum(rng.random(markers) < 50 / markers) + rng.integers(2)
        line[:] = 2 * np.where(switches % 2, parents[one], parents[other])
    return calls


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=2000, help="training lines")
    parser.add_argument("--candidates", type=int, default=64)
    parser.add_argument("--peer-candidates", type=int, default=4, help="scikit-learn takes them one at a time")
    parser.add_argument("--alpha", type=float, default=1.0)
    parser.add_argument("--peer-tolerance", type=float, default=1e-4, help="scikit-learn's default")
    options = parser.parse_args()
    count, n, some = options.candidates, options.lines, min(options.peer_candidates, options.candidates)

    rng = np.random.default_rng(1)
    z = breeding_lines(count + n, 4000, rng).astype(float)
    z = z[:, z.std(axis=0) > 0]
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    relationship = z @ z.T / z.shape[1]
    y = np.concatenate([np.full(count, np.nan), rng.normal(size=n)])
    g, p = relationship[:count, count:], relationship[count:, count:] + np.eye(n)
    lambdas = abs(g).max() / options.alpha * np.geomspace(1, 1e-3, 100)
    root = np.linalg.cholesky(p)
    x, responses = np.asfortranarray(root.T), np.linalg.solve(root, g[:some].T).T.copy()

    def ours(tolerance, candidates):
        index = SparseIndex(relationship, y, h2=0.5, alpha=options.alpha, threads=1)
        return index.path(range(candidates), lambdas=lambdas, weights=True, tolerance=tolerance)

    def dense(path):
        return np.stack([weights[:some].toarray()[:, count:] for weights in path.weights], axis=2)

    def peer(selection):
        shared = {"l1_ratio": options.alpha, "alphas": lambdas / n, "precompute": p, "check_input": False}
        shared |= {"tol": options.peer_tolerance, "max_iter": 10**5, "selection": selection, "random_state": 1}
        return np.array([enet_path(x, responses[c], Xy=g[c].copy(), **shared)[1] for c in range(some)])

    def timed(work, *arguments):
        started = time.perf_counter()
        return work(*arguments), time.perf_counter() - started

    exact, peers = dense(ours(1e-12, min(count, max(some, 8)))), []
    for selection in ("cyclic", "random"):
        weights, seconds = timed(peer, selection)
        peers.append((seconds / some, abs(weights - exact).max()))
        print(f"scikit-learn, {selection}: {peers[-1][0]:.4f} s a candidate, error {peers[-1][1]:.1e}")
    peer_seconds, peer_error = min(peers)
    for tolerance in 10 ** -np.arange(3, 12, 0.5):
        path, seconds = timed(ours, tolerance, count)
        if (error := abs(dense(path) - exact).max()) <= peer_error:
            break
    print(f"bigeval, tolerance {tolerance:.0e}: {seconds / count:.4f} s a candidate with set-up, error {error:.1e}")
    print(f"Active records at the last lambda: {path.active[:, -1].mean():.0f} of {n}")
    print(f"Ratio {peer_seconds / (seconds / count):.1f}")


if __name__ == "__main__":
    with threadpoolctl.threadpool_limits(1):
        main()
