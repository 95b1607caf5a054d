"""Preloaded into workers, so that a test can catch a run at a chosen point on any machine.

While the file ``slow`` lies beside the store, a sweep takes a second more, and after the hundredth
five. While ``hold`` does, a checkpoint stays half written, and ``holding`` says so.
"""

import time

ENVIRONMENT = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__file__])}


def dask_setup(_worker):
    from hpcdeblur.campaign import tasks
    from hpcdeblur.sampling import serial
    from hpcdeblur.store import checkpoints

    next_state, save_blocks = tasks.next_state, checkpoints.save_blocks

    def slow_next_state(target, chain, state, *rest):
        roots = [worker.store.root for worker in tasks._workers.values()]
        if not target.noiseless and any(root.with_name("slow").exists() for root in roots):
            time.sleep(1 if state.sweeps < 100 else 5)
        return next_state(target, chain, state, *rest)

    def held_save(store, blocks):
        hold = store.root.with_name("hold")
        if hold.exists():
            save_blocks(store, blocks[:1])
            hold.with_name("holding").touch()
            while hold.exists():
                time.sleep(0.05)
        save_blocks(store, blocks)

    tasks.next_state = serial.next_state = slow_next_state
    checkpoints.save_blocks = held_save
