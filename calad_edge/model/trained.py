"""A trained model: how it is made from tables, stored in a folder, and exported."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError

from calad_edge.data.channels import units_of
from calad_edge.data.messages import Notify
from calad_edge.data.table import Table, usual_pause_s
from calad_edge.legacy.format1 import Format1Scorer
from calad_edge.method.optimise import Progress, silent
from calad_edge.model.devices import (
    choose_device,
    explaining_gpu_errors,
    exportably,
    in_float32,
    reproducibly,
)
from calad_edge.model.folder import save_model
from calad_edge.model.logged import logged_faults
from calad_edge.model.manifest import Manifest, read_manifest
from calad_edge.model.options import Options
from calad_edge.model.prepare import prepare
from calad_edge.scorer.core_weights import core_weights, fits_core
from calad_edge.scorer.fitting import fit_scorer
from calad_edge.scorer.module import ChannelScorer, Scorer, Widened
from calad_edge.scorer.scaling import describe_channels, windows_of
from calad_edge.scorer.tail import fit_budget
from calad_export.c_model import pack_model
from calad_runtime.engines.rule import AlarmRule
from calad_runtime.errors import InputError, ModelError
from calad_runtime.model.budget import DEFAULT_PER_MONTH
from calad_runtime.model.graph import Profile
from calad_runtime.model.memory import GPU_MEMORY_MB, profile_within
from calad_runtime.model.onnx_file import FORMAT_VERSION
from calad_runtime.model.siblings import WITH_SIBLINGS, Siblings
from calad_runtime.model.spec import Choices, Spec

if TYPE_CHECKING:
    from calad_export.onnx_file import Exported


@dataclass(frozen=True)
class Model:
    manifest: Manifest
    scorer: Scorer  # on the CPU, wherever it was trained

    @classmethod
    def train(
        cls,
        tables: Sequence[Table],
        options: Options,
        notify: Notify,
        progress: Progress = silent,
        *,
        in_fleet: bool = False,
        siblings: Siblings | None = None,
    ) -> Model:
        """With `siblings`, the tables' last columns are their consensus."""
        from calad_edge.model import advice  # these need SciPy, and `export` starts without it
        from calad_edge.signals.learning import learn_watched
        from calad_edge.signals.siblings import with_siblings

        consensus = tables[0].names[-1 - len(siblings.shared) :] if siblings else ()
        device = choose_device(options.device, notify)
        data, config = prepare(tables, options, notify, in_fleet=in_fleet, consensus=consensus)
        with explaining_gpu_errors(), reproducibly(options.seed, device):
            channels = describe_channels(data, config)
            signals = ranges = is_distrusted = None
            if config.weighs_evidence:
                learnt, ranges, wear = learn_watched(data, channels, progress)
                signals, is_distrusted, stretches = learnt
                advice.tell_distrust(stretches, data, tables[0], notify)
                advice.tell_wear(wear, signals, channels, data, tables[0], notify)
                advice.suggest_context(data, notify)
            windows = windows_of(data, channels, config, device, is_distrusted)
            scorer, coefficients, relevant, later = fit_scorer(windows, channels, config, progress)
            budget = None
            if later is not None:
                per_month = options.false_alarms or DEFAULT_PER_MONTH
                budget = fit_budget(later.double().cpu().numpy(), data.period_s, per_month)
                scorer.threshold.fill_(budget.threshold(per_month))
            scorer.cpu()
        if not all(tensor.isfinite().all() for tensor in scorer.state_dict().values()):
            raise InputError(
                "Training diverged. "
                "Look for extreme values with `calad-edge inspect`, or try another --seed."
            )
        manifest = Manifest(
            spec=Spec(
                channels=channels,
                window=config.window,
                period_s=data.period_s,
                threshold=float(scorer.threshold),
                label_rule="threshold" if config.weighs_evidence else "argmax",
                signals=signals,
                ranges=ranges,
                usual_pause_s=usual_pause_s(max(tables, key=len), data.period_s),
                units=units_of(data.names, tables, data.described.units if data.described else {}),
                knowledge=data.described and data.described.knowledge,
                gap_ticks=data.gap_ticks,
                angles=data.angles,
                counters=data.counters,
                budget=budget,
                codes=data.codes,
                reading=data.reading,
            ),
            options=options,
            config=config,
            lasso_coefficients=tuple(coefficients.tolist()),
            relevant_channels=tuple(
                n for n, chosen in zip(data.names, relevant.tolist(), strict=True) if chosen
            ),
            format_version=FORMAT_VERSION,
            training_rows=sum(map(len, tables)) - data.left_out_rows,
            weights_sha256=hashlib.sha256(_weights(scorer)).hexdigest(),
        )
        faults = tuple(logged_faults(manifest.spec, tables, options.faults, notify))
        manifest = replace(manifest, spec=replace(manifest.spec, faults=faults))
        if siblings and is_distrusted is not None:
            widened = with_siblings(manifest.spec, data, siblings, is_distrusted, progress)
            manifest = replace(manifest, in_fleet=widened)
        return cls(manifest, scorer)

    @classmethod
    def load(cls, folder: Path) -> Model:
        manifest = read_manifest(folder)
        with torch.random.fork_rng(devices=[]), in_float32():
            of_preset = Format1Scorer if manifest.config.weighs_evidence else Scorer
            kind = ChannelScorer if manifest.spec.budget else of_preset
            scorer = kind(manifest.config, manifest.spec.channels, manifest.format_version)
        try:
            scorer.load_state_dict(safetensors.torch.load(manifest.read_weights(folder)))
        except (RuntimeError, SafetensorError) as error:
            raise ModelError(
                f"The weights in {folder} do not fit its manifest. Train again."
            ) from error
        return cls(manifest, scorer.eval())

    @property
    def weights(self) -> bytes:
        return _weights(self.scorer)

    def choosing(self, choices: Choices) -> Model:
        """The same model, saved with these choices for its alarms."""
        spec = replace(self.manifest.spec, saved=None if choices == Choices() else choices)
        AlarmRule.of(spec, choices)  # refuses what a detector would
        if spec == self.manifest.spec:
            return self
        version = max(self.manifest.format_version, 2)  # the first that has choices
        return Model(replace(self.manifest, spec=spec, format_version=version), self.scorer)

    def save(self, folder: Path) -> None:
        save_model(folder, self.manifest, self.weights)

    @exportably()
    def export(
        self,
        *,
        fp16: bool = False,
        profile: Profile | None = None,
        gpu_memory_mb: float = GPU_MEMORY_MB,
        in_fleet: bool = False,
    ) -> Exported:
        from calad_export.onnx_file import export_onnx

        manifest, scorer = self.manifest, self.scorer
        spec = manifest.in_fleet if in_fleet and manifest.in_fleet else manifest.spec
        unread = len(spec.channels) - spec.own_count
        return export_onnx(
            Widened(scorer, unread) if unread else scorer,
            spec,
            np.pad(scorer.example.numpy(), ((0, 0), (0, unread))),
            source=manifest.checksum + WITH_SIBLINGS * bool(unread),
            relevance=(*manifest.lasso_coefficients, *[0.0] * unread),
            architecture=(type(scorer).__name__, manifest.config, scorer.drifts),
            format_version=manifest.format_version,
            native=pack_model(spec, core_weights(scorer, unread)) if fits_core(scorer) else None,
            profile=profile or profile_within(spec, gpu_memory_mb),
            gpu_memory_mb=gpu_memory_mb,
            fp16_part="scorer." * bool(unread) + "network" if fp16 else None,
        )


def _weights(scorer: Scorer) -> bytes:
    return safetensors.torch.save({name: t.contiguous() for name, t in scorer.state_dict().items()})
