"""Threads, subchains, and what a round costs the scheduler."""

import threading
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from chains import assert_exact, make_target, run_chain, small_problem, solve_mean, start
from dense import DensePosterior
from runs import GIVEN, assert_same_bits, cluster_in_process

import hpcdeblur
from hpcdeblur.campaign import halos, resources
from hpcdeblur.campaign.graph import Graph, add_sweeps, find_waits
from hpcdeblur.campaign.placement import Demand, place
from hpcdeblur.campaign.schedule import Schedule
from hpcdeblur.model.shapes import gaussian
from hpcdeblur.priors.local import Local
from hpcdeblur.sampling import subchains, tiling
from hpcdeblur.sampling.serial import run_sweeps
from hpcdeblur.sampling.state import first_state
from hpcdeblur.store.layout import Store

PSF = gaussian(0.7) / gaussian(0.7).sum()
DATA = small_problem((72, 48), PSF)[0]
OPTIONS = {"block_size": 24, "keep_every": 1}


@pytest.fixture(autouse=True)
def few_subchains_of_small_blocks(monkeypatch):
    monkeypatch.setattr(subchains, "_PIXELS", (1, 10**6))
    monkeypatch.setattr(subchains, "_SUBCHAINS", 4)


@pytest.fixture(scope="module")
def threaded():
    with cluster_in_process(1, 3) as client:
        yield client


def subchains_of(run):
    return Store(run.path).chain_target().subchains


@pytest.mark.parametrize("overlap", [0, 2])
def test_a_subchain_is_a_plain_chain_that_skips_the_others_sweeps(overlap):
    data, psf = small_problem((33, 31))
    plain = make_target(data, psf, 11, overlap)
    mean = solve_mean(plain, data)
    draws = run_chain(replace(plain, subchains=3), data, 8, reference=mean).draws
    blocks = start(plain, data, reference=mean)
    for sweep in 1, 4, 7:
        for block in blocks.values():
            block.sweeps = sweep
        run_sweeps(blocks, replace(first_state(plain, 0), sweeps=sweep), 1)
        for index, block in blocks.items():
            own = block.in_user_units(block.scene[block.geometry.visible])
            np.testing.assert_array_equal(draws[sweep][plain.tiling.pixels(index)], own)


def test_even_the_first_draws_of_subchains_match_the_dense_posterior():
    data = small_problem((4, 48), PSF)[0]
    chain = run_chain(make_target(data, PSF, 24, subchains=120), data, 120)
    assert_exact(chain.mean, chain.draws, DensePosterior(data, PSF, *GIVEN.values()))


@pytest.mark.parametrize(
    "options", [{"prior": "local", "noise_sd": 0.1}, {"block_size": 72, **GIVEN}]
)
def test_threads_workers_and_resumes_change_no_bit(
    client, threaded, tmp_path, monkeypatch, options
):
    options = OPTIONS | options
    whole = hpcdeblur.sample(DATA, PSF, client=threaded, samples=9, **options)
    assert subchains_of(whole) == 4
    hpcdeblur.sample(DATA, PSF, store=tmp_path / "run.zarr", client=client, samples=6, **options)
    monkeypatch.setattr(resources, "_ROUND_PIXELS", 0)
    parts = hpcdeblur.resume(tmp_path / "run.zarr", samples=9, client=client)
    assert_same_bits(whole.path, parts.path)
    for name, values in whole.traces.items():
        np.testing.assert_array_equal(parts.traces[name], values)


@pytest.mark.parametrize(
    ("hole", "options", "count"),
    [(500, {}, 4), (1180, {}, 1), (500, {"overlap": 0}, 1), (500, {"chains": 2, "burn_in": 0}, 1)],
)
def test_a_chain_that_remembers_its_start_stays_whole(client, hole, options, count):
    data = small_problem((2, 2400), PSF)[0]
    data[:, hole : hole + 40] = np.nan
    run = hpcdeblur.sample(data, PSF, samples=1, block_size=1200, client=client, **GIVEN, **options)
    assert subchains_of(run) == count


@pytest.mark.parametrize(("last_step", "count"), [(0.003, 4), (0.03, 1)])
def test_so_does_one_whose_mean_came_slowly(last_step, count):
    target, steps = make_target(DATA, PSF, 24), [9, 0.1, last_step]
    assert subchains.choose_subchains(target, 1, target.tiling, steps, False) == count


def test_a_slow_tile_holds_up_no_other(threaded, monkeypatch):
    monkeypatch.setattr(tiling, "_FIT_SIDE", 24)
    fit_maps, begun, last = Local.fit_maps, [], threading.Event()

    def first_waits_for_last(self, problem):
        begun.append(problem)
        if len(begun) == 5:
            last.set()
        assert problem is not begun[0] or last.wait(120)
        return fit_maps(self, problem)

    monkeypatch.setattr(Local, "fit_maps", first_waits_for_last)
    hpcdeblur.sample(small_problem((4, 120), PSF)[0], PSF, noise_sd=0.1, samples=1, client=threaded)
    assert len(begun) == 5


def test_a_worker_is_sent_only_the_halos_of_its_own_blocks(client, monkeypatch):
    sent, send = [], halos.send
    monkeypatch.setattr(
        halos, "send", lambda parcels, wait: send(parcels, wait) or sent.extend(parcels)
    )
    run = hpcdeblur.sample(DATA, PSF, samples=1, client=client, block_size=18, overlap=0, **GIVEN)
    blocks = Store(run.path).target.tiling
    homes = {index: n for n, keys in enumerate(place(blocks, 1, 3)) for _, index in keys}
    # The mean's group came first, with blocks of its own.
    parcels = [parcel for parcel in sent if parcel.receiver[0] == sent[-1].receiver[0]]
    found = Counter((p.receiver[1], halo.receiver) for p in parcels for halo in p.halos)
    assert found == Counter(
        (homes[other], other)
        for index in blocks.blocks
        for other in blocks.neighbours(index)
        if homes[other] != homes[index]
    )


@pytest.mark.parametrize("block_size", [12, 48])
def test_a_round_has_a_task_for_each_worker_and_colour(block_size):
    target, graph = make_target(np.zeros((192, 192)), PSF, block_size), Graph("g", 0)
    homes = {key: n for n, keys in enumerate(place(target.tiling, 1, 4)) for key in keys}
    add_sweeps(graph, target, 0, find_waits(target.tiling, 0, homes), first_state(target, 0), 10, 4)
    colours = {f"colour_{n}-g": 3 * 4 for n in (1, 2, 3, 4)}
    assert Counter(key[0] for key in graph.tasks) == colours | {"state-g": 3, "settle-g": 4}


@pytest.mark.parametrize(
    ("demand", "cores", "machines", "threads"),
    [
        ((1, 16), 2, 1, 2),
        ((1, 1), 8, 1, 1),
        ((16, 16), 2, 1, 1),
        ((16, 16), 64, 4, 16),
        ((169, 16), 64, 16, 5),
    ],
)
def test_threads_are_used_once_workers_run_out(demand, cores, machines, threads):
    assert Demand(*demand).threads_on(cores, machines) == threads


def test_threads_give_way_to_a_lack_of_memory():
    target = make_target(np.zeros((512, 512)), PSF, subchains=16)
    assignments = place(target.tiling, 1, 1)
    limit = int(resources.worker_memory(target, assignments[0], 3, 3)) + 1
    assert resources.choose_pace(target, assignments, 8, [None]) == (8, 16, 8)
    assert resources.choose_pace(target, assignments, 8, [limit]) == (3, 3, 3)


def test_batches_give_every_thread_as_many_draws():
    schedule, counts = Schedule(80, resources.Pace(6, 12, 6), None), []
    while sum(counts) < 50:
        counts.append(schedule.batch(sum(counts), 50))
        schedule.note_sweeps(counts[-1], 0.3 * counts[-1])
    assert counts == [6, 12, 18, 14]
