"""Trains and scores every entity of a set, and keeps what is done, so that it can resume."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from calad_edge.data.messages import Notify
from calad_edge.data.writing import write_scores
from calad_edge.evaluation.baselines import BASELINES, score_baselines
from calad_edge.evaluation.datasets import Entity
from calad_edge.evaluation.metrics import Scored, pooled, standing
from calad_edge.fleet.jobs import Job, train_all
from calad_edge.fleet.runner import Runner
from calad_edge.model.options import Options
from calad_edge.model.scoring import Scoring
from calad_runtime import Detector, InputError, __version__
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import parse_model, read_model


class Scoreable(NamedTuple):
    entity: Entity
    onnx: bytes
    receipt: bytes


def run_name(options: Options) -> str:
    cap = [f"steps{options.max_steps}"] if options.max_steps else []
    return "-".join([options.preset, *options.ablate, *cap, f"seed{options.seed}"])


def training_jobs(entities: Sequence[Entity], options: Options) -> dict[str, Job]:
    """Each entity's job. Entities with the same training data share one."""
    shared: dict[str, Job] = {}
    jobs = (Job(f"{entity.name}/model", entity.train, options) for entity in entities)
    return {
        entity.name: shared.setdefault(job.fingerprint, job)
        for entity, job in zip(entities, jobs, strict=True)
    }


def benchmark(
    entities: Sequence[Entity],
    options: Options,
    work: Path,
    runner: Runner,
    notify: Notify,
    *,
    baselines: bool = True,
) -> dict[str, dict[str, float]]:
    """The figures of each method. `work` gets ENTITY/model and ENTITY/scores.csv."""
    jobs, failures = training_jobs(entities, options), []
    distinct = {job.name: job for job in jobs.values()}
    for count, outcome in enumerate(train_all(distinct.values(), work, runner), 1):
        notify(f"{count}/{len(distinct)} {outcome.name}: {outcome.state}")
        failures += [f"{outcome.name}: {outcome.messages[0]}"] if outcome.state == "failed" else []
    _stop_for(failures)

    def unscored() -> Iterator[Scoreable]:
        for entity in entities:
            model, folder = read_model(work / jobs[entity.name].name), work / entity.name
            data = hashlib.sha256(entity.test.values.tobytes()).hexdigest()
            receipt = f"model {model.checksum}\ndata {data}\nruntime {__version__}\n".encode()
            kept = folder / "scored-from.txt"
            if not (
                kept.exists() and kept.read_bytes() == receipt and (folder / "scores.csv").exists()
            ):
                yield Scoreable(entity, model.data, receipt)

    for job, scores in runner.run(_score, unscored()):
        if isinstance(scores, Exception):
            failures.append(f"{job.entity.name}: {scores}")
        else:
            write_bytes(work / job.entity.name / "scores.csv", scores)
            write_bytes(work / job.entity.name / "scored-from.txt", job.receipt)
    _stop_for(failures)

    own = [read_scores(work / entity.name / "scores.csv", entity) for entity in entities]
    figures = {"calad-edge": pooled(own, scores_are_windows=options.preset == "paper")}
    columns = [
        pd.read_csv(work / e.name / "scores.csv", usecols=["score", "condition"]) for e in entities
    ]
    blind = [
        c["score"].isna().to_numpy()[np.isfinite(e.test.values).any(axis=1)]
        for c, e in zip(columns, entities, strict=True)
    ]
    figures["calad-edge"] |= standing(
        own, [c["condition"].to_numpy() > 0 for c in columns], np.concatenate(blind)
    )
    others = [score_baselines(entity, options.seed) for entity in entities] if baselines else []
    return figures | {name: pooled([each[name] for each in others]) for name in BASELINES if others}


def read_scores(path: Path, entity: Entity) -> Scored:
    table = pd.read_csv(path, usecols=["score", "label"])
    return Scored.of(entity.truth, table["score"].to_numpy(np.float64), table["label"].to_numpy())


def _score(job: Scoreable) -> bytes:
    with Detector(parse_model(job.onnx), backend="cpu") as detector, io.BytesIO() as file:
        write_scores(
            file, Scoring(detector, lambda _: None).run([job.entity.test]), detector.channels
        )
        return file.getvalue()


def _stop_for(failures: list[str]) -> None:
    if failures:
        raise InputError(
            "\n".join(
                [*failures, "There are no figures while an entity fails. A rerun keeps the others."]
            )
        )
