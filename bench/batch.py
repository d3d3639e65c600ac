"""200 small fits, 5 of them broken: serially, on two workers, and with a worker killed midway."""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

import tunefield as tf

N_BROKEN = 5


def write_recordings(folder: Path, n_fits: int) -> tuple[list[Path], set[str]]:
    """Return the files, and the names of the broken ones."""
    paths = [folder / f"recording{k:03}.npz" for k in range(n_fits)]
    for seed, path in enumerate(paths):
        sim = tf.simulate.orientation_map((16, 16), rng=seed)
        np.savez(path, responses=sim.responses, design=sim.design, mask=sim.graph.mask)
    absent, empty, cut, infinite, mismatched = broken = paths[:: n_fits // N_BROKEN][:N_BROKEN]
    arrays = dict(np.load(absent))
    absent.unlink()
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:5000])
    np.savez(infinite, **arrays | {"responses": arrays["responses"] + np.inf})
    np.savez(mismatched, **arrays | {"design": arrays["design"][1:]})
    return paths, {path.stem for path in broken}


def kill_a_worker_midway(out: Path, n_fits: int) -> None:
    while len(list(out.glob("*/fit.nc"))) < n_fits // 3:
        time.sleep(0.05)
    psutil.Process().children()[0].kill()
    print("  killed a worker")


def run(paths: list[Path], broken: set[str], out: Path, workers: int) -> tuple[float, list[bytes]]:
    """Return the seconds that a batch takes, and its maps."""
    started = time.perf_counter()
    rows = tf.fit_many(paths, out, settings={"model": "plain", "threads": 1}, workers=workers)
    seconds = time.perf_counter() - started
    failed = {row["name"] for row in rows if row["status"] != "fitted"}
    if failed != broken:
        raise SystemExit(f"Expected {sorted(broken)} to fail, but {sorted(failed)} did.")
    fits = [tf.load(path) for path in sorted(out.glob("*/fit.nc"))]
    print(f"{out.name:<12}{seconds:6.1f} s, {len(fits)} results, {len(failed)} named as failed")
    return seconds, [fit.mean.tobytes() + fit.covariance.tobytes() for fit in fits]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    n_fits = parser.parse_args().fits
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths, broken = write_recordings(folder, n_fits)
        serial_seconds, serial = run(paths, broken, folder / "serial", workers=1)
        seconds, parallel = run(paths, broken, folder / "parallel", workers=2)
        killer = threading.Thread(
            target=kill_a_worker_midway, args=(folder / "disturbed", n_fits), daemon=True
        )
        killer.start()
        _, disturbed = run(paths[::-1], broken, folder / "disturbed", workers=2)
    if not serial == parallel == disturbed:
        raise SystemExit("The results differ.")
    print(
        f"All three have the same bits. Two workers: {serial_seconds / seconds:.2f} times as fast."
    )


if __name__ == "__main__":
    main()
