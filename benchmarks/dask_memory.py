"""Cross-validate on a Dask worker whose memory limit is far below the size of the features.

python benchmarks/dask_memory.py FOLDER

FOLDER gets 7 GB of simulated noise and its features. The reference is a worker that memory-maps the
features, as local workers do. It is stopped once Dask pauses or kills it.
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
from distributed import Client, LocalCluster
from measuring import write_noise

import ictal
from ictal.api.template import default_params, render
from ictal.report.markdown import table
from ictal.signals.montages import TEN_TWENTY

LIMIT, PATIENTS, HOURS = 1_200_000_000, 24, 3
EXPERIMENT = {
    "montage": "double-banana",
    "features": {"name": "waveform", "sfreq": 256},
    "window_s": 2,
    "stride_s": 2,
    "model": {"name": "lstm", "hidden": 4, "layers": 1},
    "optimizer": {"epochs": 1},
    "sampler": {"name": "balanced", "windows": 2000},
    "training": {"name": "supervised", "holdout_windows": 256},
}


def map_features():
    from ictal.features import store

    store.is_dask_task, store.FeatureStore.sliced = lambda: False, store.FeatureStore.open


def project_in(folder):
    if not (corpus := folder / "simulated-noise").exists():
        for number in range(PATIENTS):
            (corpus / f"p{number}").mkdir(parents=True)
            write_noise(corpus / f"p{number}/night.edf", HOURS, TEN_TWENTY, number)
        rows = [f"p{number}/night.edf,100,300\n" for number in range(PATIENTS)]
        (corpus / "seizures.csv").write_text("".join(["file,start,stop\n", *rows]))
    return root if (root := folder / "project").exists() else ictal.init(root, data=corpus)


def reproduce(root, stage, compute):
    params = default_params() | {"simulate": {}, "corpora": {"simulated-noise": {"role": "train"}}}
    params |= {"experiments": {"net": EXPERIMENT}, "split": {"folds": 3}, "compute": compute}
    (root / "params.yaml").write_text(render(params))
    for made in ("folds", "models"):
        shutil.rmtree(root / ".ictal/cache" / made, ignore_errors=True)
    command = [sys.executable, "-m", "dvc", "repro", *stage]
    return psutil.Popen(command, cwd=root, stdout=subprocess.DEVNULL)


def train(root, *, mapped):
    """Return the worker's peak resident memory, and what became of the run."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": LIMIT}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        with Client(cluster) as client:
            client.run(map_features if mapped else int)
        (nanny,), (state,) = cluster.workers.values(), cluster.scheduler.workers.values()
        worker, peak = psutil.Process(nanny.pid), 0
        run = reproduce(
            root, ["--force", "--single-item", "train"], {"scheduler": cluster.scheduler_address}
        )
        while run.poll() is None:
            if not worker.is_running() or state.status.name != "running":
                for process in (*run.children(recursive=True), run):
                    process.kill()
                return peak, "paused or killed"
            peak = max(peak, worker.memory_info().rss)
            time.sleep(0.02)
        return peak, "failed" if run.returncode else "finished"


def main(folder):
    root = project_in(Path(folder).resolve())
    if reproduce(root, ["tune"], {}).wait():
        sys.exit("The features could not be computed.")
    size = PATIENTS * next(root.glob(".ictal/cache/features/*/*.f32")).stat().st_size
    print(f"The features are {size / 1e9:.1f} GB, and the limit is {LIMIT / 1e9:g} GB.")
    found = {"ictal": train(root, mapped=False), "Mapped": train(root, mapped=True)}
    rows = [[name, f"{peak / 1e6:.0f} MB", outcome] for name, (peak, outcome) in found.items()]
    print(table(["Worker", "Peak memory", "Outcome"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
