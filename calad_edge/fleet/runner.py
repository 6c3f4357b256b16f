"""Runs jobs on local cores or on a Ray cluster. One that fails does not stop the rest."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any, TypeVar

from calad_runtime.errors import CaladError, InputError
from calad_runtime.sources.interface import import_extra

Job = TypeVar("Job")
Done = TypeVar("Done")
RETRIES = 3  # after a worker's death; an error in the job itself would only repeat
GPU_WORKERS = 2  # each opens a CUDA context of its own, which takes hundreds of MB


@dataclass(frozen=True, kw_only=True)
class Runner:
    """A job carries its data and its result carries the model, so no file system is shared."""

    workers: int | None = None  # default: every core, or two for a GPU
    ray_address: str | None = None
    gpus_per_job: float = 0
    device: str = "cpu"  # of the jobs

    @property
    def local_workers(self) -> int:
        if self.workers:
            return self.workers
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        on_gpu = self.device != "cpu" and _has_gpu()
        return min(cores or 1, GPU_WORKERS) if on_gpu else cores or 1

    def run(
        self, work: Callable[[Job], Done], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Done | Exception]]:
        """Each job with its result or its error, as they finish. Few jobs are in memory at once."""
        if self.ray_address:
            return self._on_ray(work, iter(jobs))
        workers = self.local_workers
        return (
            ((job, _attempt(work, job)) for job in jobs)
            if workers == 1
            else _in_processes(work, iter(jobs), workers)
        )

    def _on_ray(
        self, work: Callable[[Job], Done], jobs: Iterator[Job]
    ) -> Iterator[tuple[Job, Done | Exception]]:
        if self.ray_address == "local":  # a new Ray head asks cloud metadata services who it is
            raise InputError(
                "--ray needs the address of a running cluster. For local cores, leave it out."
            )
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        ray = import_extra("ray", "ray")
        try:
            ray.init(
                self.ray_address,
                logging_level="ERROR",
                log_to_driver=False,
                include_dashboard=False,
            )
        except (ConnectionError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
            raise InputError(
                f"Cannot reach Ray at {self.ray_address}: {error} From a machine that is no node, "
                "use ray://HOST:10001."
            ) from error
        try:
            resources = ray.cluster_resources()
            if self.gpus_per_job > resources.get("GPU", 0):
                raise InputError(
                    "The Ray cluster has no GPU to give. Use --device cpu, or --gpus 0."
                )
            remote = ray.remote(num_cpus=1, num_gpus=self.gpus_per_job, max_retries=RETRIES)(
                _attempt if self.gpus_per_job or self.device == "cuda" else _attempt_without_gpu
            )
            running: dict[Any, Job] = {}
            while True:
                room = 2 * int(resources.get("CPU", 1)) - len(running)
                running |= {remote.remote(work, job): job for job in itertools.islice(jobs, room)}
                if not running:
                    return
                (finished,), _ = ray.wait(list(running))
                yield running.pop(finished), _attempt(ray.get, finished)
        finally:
            ray.shutdown()


def _has_gpu() -> bool:
    import torch

    return torch.cuda.is_available()


def _attempt(work: Callable[[Job], Done], job: Job) -> Done | Exception:
    try:
        return work(job)
    except CaladError as error:
        return error
    except Exception as error:  # as plain text, since not every error survives pickling
        return RuntimeError(f"{type(error).__name__}: {error}")


def _attempt_without_gpu(work: Callable[[Job], Done], job: Job) -> Done | Exception:
    """Ray shows a job all GPUs although it has reserved none, and all would take the first."""
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    return _attempt(work, job)


def _in_processes(
    work: Callable[[Job], Done], jobs: Iterator[Job], workers: int
) -> Iterator[tuple[Job, Done | Exception]]:
    """Each worker is a pool of its own, so that its death takes no other job with it."""
    idle = [_new_worker() for _ in range(workers)]
    running: dict[Future[Done | Exception], tuple[Job, int, ProcessPoolExecutor]] = {}

    def start(job: Job, tries: int, worker: ProcessPoolExecutor) -> None:
        try:
            running[worker.submit(_attempt, work, job)] = job, tries, worker
        except BrokenProcessPool:  # it died while idle
            start(job, tries, _new_worker())

    try:
        while True:
            for job in itertools.islice(jobs, len(idle)):
                start(job, 1, idle.pop())
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, tries, worker = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    idle.append(worker)
                    yield job, future.result()
                elif tries < RETRIES:
                    start(job, tries + 1, _new_worker())
                else:
                    idle.append(_new_worker())
                    yield (
                        job,
                        RuntimeError(
                            "Its process died again and again, perhaps for lack of memory. "
                            "Try --jobs 1."
                        ),
                    )
    finally:
        for worker in (*idle, *(worker for _, _, worker in running.values())):
            worker.shutdown(cancel_futures=True)


def _new_worker() -> ProcessPoolExecutor:
    """Spawned, since CUDA does not survive a fork. Ctrl-C ends it without a traceback."""
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, spawn, signal.signal, (signal.SIGINT, signal.SIG_DFL))
