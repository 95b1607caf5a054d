"""Cluster files, and the scripts that they make. Nothing here needs SLURM, or opens a socket."""

import inspect
import shlex
import signal
import subprocess
from pathlib import Path

import dask
import numpy as np
import pytest
from chains import small_problem
from typer.testing import CliRunner

from hpcdeblur.campaign.slurm.config import read_cluster
from hpcdeblur.campaign.slurm.scripts import Scripts
from hpcdeblur.cli import app, run, submit
from hpcdeblur.errors import ClusterError, InputError
from hpcdeblur.store.controller import environment

REPOSITORY = Path(__file__).parents[2]
TEMPLATES = sorted((REPOSITORY / "cluster_configs").iterdir())
SMALLEST = "cores: 2\nmemory: 4GB\n"
ALIASES = "a0: &a0 {x: y}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(40)
)
NEW_RUN = "submit", "image.npy", "--psf=gaussian:1", "-o", "run.zarr", "--cluster=site.yaml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", small_problem()[0])
    Path("site.yaml").write_text(SMALLEST)
    return tmp_path


def cli(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False).stdout


def cluster(text):
    Path("site.yaml").write_text(text)
    return read_cluster(Path("site.yaml"))


def directives(script):
    return [line.removeprefix("#SBATCH ") for line in script.splitlines() if "#SBATCH" in line[:7]]


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda path: path.stem)
def test_a_template_is_printed_and_gives_a_dry_run(template, folder):
    assert template.name in cli("template")
    Path("site.yaml").write_text(cli("template", template.stem))
    scripts = cli(*NEW_RUN, "--samples=7", "--dry-run")
    assert scripts.count("#!/usr/bin/env bash") == (1 if "allocation" in template.name else 2)
    assert {path.name for path in folder.iterdir()} == {"image.npy", "site.yaml"}
    subprocess.run(["bash", "-n"], input=scripts, text=True, check=True)
    assert cluster(scripts.split("END_OF_CLUSTER")[1].lstrip("'")) == read_cluster(template)


def test_the_commented_keys_of_the_templates_are_valid():
    keys = ("queue", "account", "interface", "log-directory", "shared-temp-directory")
    for template in TEMPLATES:
        text = template.read_text()
        for key in keys:
            text = text.replace(f"# {key}: ", f"{key}: ")
        assert cluster(text.replace("[]\n#  -", "\n  -")).cores


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALLEST + "waltime: 5", "unknown key 'waltime'. Did you mean 'walltime'"),
        (SMALLEST + "partition: a", "Did you mean 'queue'"),
        ("core: 2\nmemory: 4GB", "Did you mean 'cores'"),
        (SMALLEST + "driver: {memroy: 1GB}", "driver has the unknown key .* 'memory'"),
        (SMALLEST + "scheduler-options: {hots: a}", "Did you mean 'host'"),
        ("cores: 2", "lacks the key 'memory'"),
        ("cores: 0\nmemory: 4GB", "cores should be greater than 0"),
        ("cores: 2\nmemory: 4", "memory must be a size"),
        (SMALLEST + "walltime: 2h", "walltime must be a time"),
        (SMALLEST + "processes: 3", "more processes than cores"),
        (SMALLEST + "layout: one", "'worker-jobs' or 'one-allocation'"),
        (SMALLEST + "job-script-prologue: ls", "should be a valid list"),
        (SMALLEST + 'queue: "a\\n#SBATCH --exclusive"', "queue must be a name"),
        (SMALLEST + "account: a --exclusive", "account must be a name"),
        (SMALLEST + 'job-extra-directives: ["-x a\\n#SBATCH -N 9"]', "must be one line"),
        (SMALLEST + 'log-directory: "a\\r#SBATCH -N 9"', "must be one line"),
        (SMALLEST + "job-extra-directives: [--job-name=a]", "leave names and logs"),
        ("cores: [", "not valid YAML at line"),
        ("\0", "not valid YAML"),
        pytest.param("a: " + "[" * 5000 + "]" * 5000, "line 1: .* more than 20 deep", id="lists"),
        pytest.param("{a: " * 5000, "more than 20 deep", id="mappings"),
        pytest.param("- " * 5000, "more than 20 deep", id="dashes"),
        pytest.param(ALIASES, "more than 10,000 values", id="aliases"),
        pytest.param("#" * 300_000, "over 256 kB", id="large"),
        ("driver: &a {<<: *a}", "more than 10,000 values"),
        ("", "must hold `key: value` lines"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=message) as error:
        cluster(text)
    assert "\n" not in str(error.value)


def test_the_forms_of_dask_jobqueue_are_read():
    site = cluster(
        "jobqueue:\n  slurm:\n    cores: 4\n    memory: 8 GiB\n    walltime: 12:00:00\n"
        "    account: 0042\n    job_extra_directives: [--qos=long]\n    extra: null\n"
        "    job-directives-skip: [--mem]\n"
    )
    scripts = Scripts(site, Path.cwd() / "run.zarr")
    for script in scripts.driver(), scripts.worker("name", Path("order")):
        assert {"-t 12:00:00", "-A 0042", "--qos=long"} < set(directives(script))
        assert not any("--mem" in line for line in directives(script))


@pytest.mark.parametrize("layout", ["worker-jobs", "one-allocation"])
def test_another_project_s_jobqueue_settings_stay_out(folder, layout):
    cluster(f"{SMALLEST}layout: {layout}")
    expected = cli(*NEW_RUN, "--dry-run")
    theirs = dict.fromkeys(["queue", "account", "project", "log-directory"], "theirs")
    theirs |= {"job-cpu": 64, "job-mem": "500G", "walltime": "9-00:00:00", "header-skip": ["-t"]}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in theirs.items()}):
        assert cli(*NEW_RUN, "--dry-run") == expected
    assert not (folder / "theirs").exists()


def test_an_alias_is_read():
    site = cluster(f"{SMALLEST}job-script-prologue: &a [ls]\ndriver: {{job-script-prologue: *a}}")
    assert site.driver.job_script_prologue == ["ls"]


def test_one_allocation_asks_for_its_tasks(folder):
    site = cluster("layout: one-allocation\njobs: 3\ncores: 2\nmemory: 4GiB")
    lines = directives(Scripts(site, folder / "run.zarr").driver())
    assert {"--ntasks=3", "--cpus-per-task=2", "--mem-per-cpu=2048M"} < set(lines)
    assert not {"-n 1", "--mem=4G"} & set(lines)


def test_any_name_stays_one_word(folder):
    python = folder / "fake python"
    python.write_text('#!/bin/sh\nprintf %s "$5"\n')
    python.chmod(0o700)
    site, rng = cluster(f"{SMALLEST}python: {python}"), np.random.default_rng(0)
    for _ in range(20):
        root = folder / ("x" + "".join(rng.choice(list("a '\"$`();&|#%*<>é"), 12)))
        scripts = Scripts(site, root)
        assert subprocess.check_output(["bash", "-c", scripts.driver()], text=True) == str(root)
        [output] = [line for line in directives(scripts.driver()) if "--output" in line]
        assert shlex.split(output) == [
            f"--output={str(root).replace('%', '%%')}.logs/driver-%j.log"
        ]


@pytest.mark.parametrize("name", ["a\n#SBATCH --exclusive", "a\rb", "a\\b"])
def test_a_name_that_cannot_be_quoted_is_refused(name):
    with pytest.raises(InputError, match="cannot go into a job script"):
        cli(*NEW_RUN, "-o", name, "--dry-run")


def test_keys_cannot_be_put_into_the_store(folder):
    with pytest.raises(InputError, match="outside the store"):
        Scripts(cluster(f"{SMALLEST}shared-temp-directory: run.zarr/keys"), folder / "run.zarr")


def test_submit_has_the_options_of_run():
    ours, theirs = (set(inspect.signature(command).parameters) for command in (submit, run))
    assert ours ^ theirs == {"dry_run", "workers", "scheduler"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((*NEW_RUN, "--samples=0", "--dry-run"), "--samples"),
        ((*NEW_RUN, "--mask=absent.npy", "--dry-run"), "absent.npy"),
        (("submit", "image.npy", "--cluster=site.yaml"), "needs both --psf and -o"),
        (("submit", "run.zarr", "--cluster=site.yaml", "--seed=1"), "--seed was fixed"),
        (("submit", "run.zarr", "--cluster=absent.yaml"), "Cannot read the cluster file"),
        (("template", "nothing"), "Choose one of .*single-node"),
    ],
)
def test_submit_checks_before_queueing(words, message):
    with pytest.raises(InputError, match=message):
        cli(*words)


def test_without_slurm_nothing_is_made(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(ClusterError, match="Cannot run sbatch"):
        cli(*NEW_RUN)
    assert not Path("run.zarr").exists()


def test_the_environment_cannot_override_a_script(monkeypatch):
    for name in "SLURM_CONF", "SLURM_MEM_PER_CPU", "SBATCH_PARTITION", "SBATCH_ACCOUNT":
        monkeypatch.setenv(name, "x")
    passed = {name for name, value in environment("#SBATCH -p a").items() if value == "x"}
    assert passed == {"SLURM_CONF", "SBATCH_ACCOUNT"}


def test_ctrl_c_is_not_taken_over_by_dask_jobqueue():
    assert "dask_jobqueue" not in getattr(signal.getsignal(signal.SIGINT), "__module__", "")
