"""The tables of docs/methods/scaling.md: measured costs, and a model of large clusters."""

import math
from dataclasses import replace

import numpy as np

from hpcdeblur.model.regions import extent
from speed.measure import table
from speed.scale_costs import measure_laptop, measure_overheads, measure_work
from speed.scale_model import Cluster, Costs

#: Workers, the side of a block, and sweeps a round.
CASES = [(8, 128, 1), (8, 128, 8), (32, 128, 1), (32, 64, 1)]
STAGES = {
    "start": "Copying the input, and the global fits",
    "fit": "Fitting the maps",
    "mean": "The mean",
    "draws": "The draws",
    "files": "Loading, the checkpoint and the results",
}


def scale(folder, size):
    seconds = (f"{each * 1e3:.0f}" for each in measure_laptop(folder, 255))
    table("A draw of a 255² image, ms", "One thread|Two", [seconds])

    work = measure_work(folder, 3 * size // 8)
    tiling = work.store.target.tiling
    pixels = np.mean([math.prod(extent(tiling.patch(index))) for index in tiling.blocks])
    rows = {
        "Fitting a tile's maps": work.fit,
        f"The mean of a block, in {len(work.mean)} passes": work.mean.sum(axis=0) * pixels,
        "A draw of a block": (work.draw + work.settle) * pixels,
    }
    table(
        f"A default run in blocks of {max(tiling.size)}, CPU seconds",
        "Work|Least|Mean|Most",
        ((name, *(f"{f(v):.3g}" for f in (np.min, np.mean, np.max))) for name, v in rows.items()),
    )

    table(
        "A draw of an inner block",
        "Block|CPU ms|ns a pixel|Holds the interpreter",
        (
            (n, f"{s * 1e3:.0f}", f"{s / n**2 * 1e9:.0f}", f"{g:.1%}")
            for n, (s, g) in work.blocks.items()
        ),
    )

    found = list(measure_overheads(folder, CASES))
    table(
        "A round on real workers that solve nothing",
        "Workers|Blocks|Sweeps|Tasks|Scheduler, ms a task|Worker, ms a task|Needed, MB|Sent, MB",
        (
            (
                *(workers, 2048 * 1024 // side**2, width, f"{cost.tasks:.0f}"),
                *(f"{seconds * 1e3:.1f}" for seconds in (cost.scheduler, cost.worker)),
                *(f"{count / 1e6:.1f}" for count in (cost.needed, cost.sent)),
            )
            for (workers, side, width), cost in zip(CASES, found, strict=True)
        ),
    )
    _model(_costs(work, found))


def _costs(work, found):
    narrow, wide, many, _ = found
    return Costs(
        work,
        lock_share=work.blocks[max(work.blocks)][1],
        submission=many.submission,
        scheduler=many.scheduler - many.submission,
        worker=many.worker,
        byte=max(wide.worker - narrow.worker, 0) * wide.tasks / (wide.sent - narrow.sent),
    )


def _model(costs):
    print(f"\nSending and receiving a MB of halos takes {costs.byte * 1e9:.1f} ms of CPU time.")
    sizes = (4096, 64), (4096, 256), (13000, 256), (13000, 1024)
    header = "|".join(f"{side}² on {cores:,}" for side, cores in sizes)
    clusters = [Cluster(costs, *size) for size in sizes]
    stages = np.array([[getattr(cluster, name)() for cluster in clusters] for name in STAGES])

    def shares(row):
        pairs = zip(row, clusters, strict=True)
        return [f"{work / seconds / cluster.cores:.0%}" for (seconds, work), cluster in pairs]

    rows = [["Workers × threads", *(f"{len(c.assignments)} × {c.threads}" for c in clusters)]]
    for name, row in zip(STAGES.values(), stages, strict=True):
        rows.append([f"{name}, s", *(f"{seconds:.1f}" for seconds, _ in row)])
    rows.append(["Efficiency of the draws", *shares(stages[list(STAGES).index("draws")])])
    rows.append(["Efficiency of the whole run", *shares(stages.sum(axis=0))])
    table("A model, not a measurement", f"Image and cores|{header}", rows)

    even = costs.work._replace(draw=np.full_like(costs.work.draw, costs.work.draw.mean()))
    changes = {
        "Blocks that differ in cost": {"work": even},
        "The interpreter's lock": {"lock_share": 0},
        "The scheduler": {"submission": 0, "scheduler": 0, "worker": 0, "latency": 0},
        "Halos": {"byte": 0, "link": math.inf},
    }
    changes["All four"] = {name: value for each in changes.values() for name, value in each.items()}
    rows = (
        (name, *shares([Cluster(replace(costs, **change), *size).draws() for size in sizes]))
        for name, change in changes.items()
    )
    table(
        "The model's efficiency of the draws, with one cost taken away", f"Without|{header}", rows
    )
