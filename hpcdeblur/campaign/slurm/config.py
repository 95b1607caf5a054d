"""A cluster file: YAML in dask-jobqueue's vocabulary, plus ``jobs``, ``layout`` and ``driver``."""

import difflib
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from dask.utils import parse_bytes
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PositiveInt,
    ValidationError,
    model_validator,
)

from hpcdeblur.campaign.slurm.yaml_text import load_yaml
from hpcdeblur.errors import InputError

_WALLTIME = re.compile(r"(\d+-)?\d+(:\d+){0,2}")
_OTHER_NAMES = {"partition": "queue", "time": "walltime", "n-workers": "jobs", "nodes": "jobs"}


def one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must be one line of plain text")
    return text


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w.,:@+/\[\]-]+", text):
        raise ValueError("must be a name without spaces or quotes")
    return text


def _walltime(text: str) -> str:
    if not _WALLTIME.fullmatch(text):
        raise ValueError("must be a time such as 00:30:00, or 2-12:00:00 with days")
    return text


def _memory(text: str) -> str:
    try:
        size = parse_bytes(text)
    except (ValueError, OverflowError):
        size = 0
    if size < 1e8:
        raise ValueError("must be a size of 100MB or more with its unit, such as 16GB")
    return text


def _directive(text: str) -> str:
    if not one_line(text).startswith("-"):
        raise ValueError("must be an option of sbatch, such as --qos=long")
    if re.search(r"(^|\s)(-[Joe]|--job-name|--output|--error)", text):
        raise ValueError("must leave names and logs to the keys `name` and `log-directory`")
    return text


def _address(text: str) -> str:
    if not re.fullmatch(r"[\w.-]*:\d{1,5}", text) or int(text.split(":")[1]) > 65535:
        raise ValueError("must be HOST:PORT, such as 127.0.0.1:8787")
    return text


Line = Annotated[str, AfterValidator(one_line)]
Word = Annotated[str, AfterValidator(_word)]
Walltime = Annotated[str, AfterValidator(_walltime)]
Memory = Annotated[str, AfterValidator(_memory)]
Directive = Annotated[str, AfterValidator(_directive)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, alias_generator=lambda name: name.replace("_", "-"))

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError("must hold `key: value` lines")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        section = {str(k).replace("_", "-"): v for k, v in given.items() if v is not None}
        for key in map(str, given):
            name = key.replace("_", "-")
            # dask-jobqueue's own file lists every key, the unused ones as null, [] or {}.
            if name not in known and section.get(name):
                [nearest] = difflib.get_close_matches(name, known, n=1, cutoff=0)
                if _OTHER_NAMES.get(name) in known:
                    nearest = _OTHER_NAMES[name]
                raise ValueError(f"has the unknown key {key!r}. Did you mean {nearest!r}?")
        return section


class SchedulerOptions(_Section):
    host: Word | None = None
    interface: Word | None = None
    port: int = Field(default=0, ge=0, le=65535)
    dashboard_address: Annotated[str, AfterValidator(_address)] = "127.0.0.1:8787"


class DriverJob(_Section):
    """The job that `submit` queues. What is None is as for the workers."""

    cores: PositiveInt = 1
    memory: Memory = "2GB"
    queue: Word | None = None
    account: Word | None = None
    walltime: Walltime | None = None
    job_extra_directives: list[Directive] | None = None
    job_script_prologue: list[Line] | None = None


class Cluster(_Section):
    layout: Literal["worker-jobs", "one-allocation"] = "worker-jobs"
    jobs: PositiveInt = 1
    cores: PositiveInt
    memory: Memory
    processes: PositiveInt | None = None
    name: Word = "hpcdeblur"
    queue: Word | None = None
    account: Word | None = None
    walltime: Walltime = "01:00:00"
    job_cpu: PositiveInt | None = None
    job_mem: Word | None = None
    job_extra_directives: list[Directive] = []
    job_directives_skip: list[Line] = []
    job_script_prologue: list[Line] = []
    shebang: Line = "#!/usr/bin/env bash"
    python: Line | None = None
    interface: Word | None = None
    death_timeout: PositiveInt = 120
    local_directory: Line | None = None
    log_directory: Line | None = None
    shared_temp_directory: Line | None = None
    scheduler_options: SchedulerOptions = SchedulerOptions()
    driver: DriverJob = DriverJob()

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.workers_per_job > self.cores:
            raise ValueError("asks for more processes than cores. Each needs a core of its own.")
        if self.layout == "one-allocation" and self.driver.model_fields_set:
            raise ValueError("has a driver section, but one allocation has no driver job.")
        return self

    @property
    def workers_per_job(self) -> int:
        return self.processes or self.cores

    @property
    def worker_memory(self) -> int:
        # In one allocation, the driver lives beside the first task's workers.
        driver = 4e8 if self.layout == "one-allocation" else 0
        return int(max(parse_bytes(self.memory) - driver, 1) / self.workers_per_job)

    def as_yaml(self) -> str:
        return yaml.safe_dump(self.model_dump(by_alias=True, exclude_unset=True), sort_keys=False)


def read_cluster(path: Path) -> Cluster:
    try:
        given = load_yaml(path)
    except OSError as error:
        raise InputError(
            f"Cannot read the cluster file {path}: {error.strerror}. "
            "`hpcdeblur template` lists some to start from."
        ) from error
    # In dask-jobqueue's own configuration, the same keys stand two levels down.
    for level in "jobqueue", "slurm":
        if isinstance(given, dict) and level in given:
            inner = given.pop(level)
            given = inner | given if isinstance(inner, dict) and level == "jobqueue" else inner
    try:
        return Cluster.model_validate(given)
    except ValidationError as error:
        raise InputError(_explain(path, error.errors()[0])) from error


def _explain(path: Path, error: Any) -> str:
    key = ".".join(part for part in error["loc"] if isinstance(part, str))
    if error["type"] == "missing":
        return f"{path} lacks the key {key!r}, which says what each job gets."
    subject = f"In {path}, {key}" if key else str(path)
    problem = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(error["input"], str) and key:
        problem += f", not {error['input']!r}"
    return f"{subject} {problem}" + ("" if problem.endswith((".", "?")) else ".")
