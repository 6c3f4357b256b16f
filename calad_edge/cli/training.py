"""`train` and `export`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from calad_edge.cli import shared
from calad_edge.cli.machines import folder_name
from calad_edge.cli.shared import notify, quoted, say
from calad_edge.cli.training_options import trains
from calad_edge.data.messages import listed
from calad_edge.data.reading.options import ReadOptions
from calad_edge.fleet.runner import Runner
from calad_edge.model import summary
from calad_edge.model.manifest import Manifest
from calad_edge.model.options import Options
from calad_runtime import InputError, Profile
from calad_runtime.model.files import write_bytes
from calad_runtime.model.memory import GPU_MEMORY_MB, profile_within
from calad_runtime.model.onnx_file import ONNX_FILE, read_model
from calad_runtime.model.siblings import FLEET_FILE

FLEET = "One model per file"


@shared.reads_data
@trains
def train(
    data: Annotated[
        list[str] | None,
        typer.Argument(metavar="DATA", help="Files, folders or globs of mostly normal data."),
    ] = None,
    *,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The model folder. Default: model, or models with --each or --by.",
        ),
    ] = None,
    options: Options,
    each: Annotated[
        str | None,
        typer.Option(
            metavar="FOLDER",
            help="Train and export one model for each file here.",
            rich_help_panel=FLEET,
        ),
    ] = None,
    siblings: shared.Siblings = False,
    jobs: shared.Jobs = None,
    ray: shared.Ray = None,
    gpus: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="Ray GPUs per model, as in 0.25. Default: 1 with --device cuda, else none.",
            rich_help_panel=FLEET,
        ),
    ] = None,
    reading: ReadOptions,
) -> None:
    """Learn what normal looks like. No labels are needed.

    Example: calad-edge train january.csv february.csv --ignore 'spare_*'
    """
    if bool(data) == bool(each):
        raise InputError("Give DATA for one model, or --each FOLDER for one model per file.")
    if each and reading.by:
        raise InputError("Give --each for a model per file, or DATA and --by for one per machine.")
    if siblings and options.preset == "paper":
        raise InputError("The paper preset knows no siblings. Leave out --siblings.")
    if each or reading.by:
        runner = Runner(
            workers=jobs,
            ray_address=ray,
            gpus_per_job=float(options.device == "cuda") if gpus is None else gpus,
            device=options.device,
        )
        return _train_fleet(
            each, data or [], output or Path("models"), options, reading, runner, siblings
        )
    if ray or jobs or gpus or siblings:
        raise InputError("--siblings, --ray, --jobs and --gpus go with --each or --by.")
    folder = output or Path("model")
    manifest = train_model(data or [], folder, options, reading)
    _summarise(manifest, folder)
    say(
        f"Next: calad-edge export {quoted(folder)}, then calad-edge score {quoted(folder)} DATA "
        "-o scores.csv"
    )


def train_model(data: list[str], folder: Path, options: Options, reading: ReadOptions) -> Manifest:
    from calad_edge.data.reading.api import read_recordings
    from calad_edge.model.folder import check_destination

    check_destination(folder)
    tables = read_recordings(data, reading)
    for warning, source in {w: t.source for t in reversed(tables) for w in t.warnings}.items():
        notify(f"{source}: {warning}")

    from calad_edge.model.trained import Model

    with shared.progress_bars() as progress:
        model = Model.train(tables, options, notify, progress)
    model.save(folder)
    return model.manifest


def _summarise(manifest: Manifest, folder: Path) -> None:
    spec = manifest.spec
    say(
        f"Trained on {manifest.training_rows:,} rows of {len(spec.channels)} channel(s), and "
        f"saved in {folder}."
    )
    known = list(zip(spec.names, spec.known.channels, strict=True))
    causes = [name for name, own in known if own.is_cause]
    facts = {
        "Relevant channels": listed(manifest.relevant_channels),
        "Context, no alarms": listed(
            [c.name for c in spec.channels if c.role == "context" and c.name not in causes]
        ),
        "Causes, whose sensors are checked": listed(causes),
        "Hard limits": listed([name for name, own in known if own.has_limit]),
        "Drifting, scored by changes": listed(
            [c.name for c in spec.channels if c.drifting and not c.has_no_level]
        ),
        "Angles": listed([spec.names[place] for place, _ in spec.angles]),
        "Counters": listed([spec.names[place] for place in spec.counters]),
        "Window": f"{spec.window} rows" + (f" of {spec.period_s:g} s" if spec.period_s else ""),
        "Threshold": f"{spec.threshold:.3g}"
        if spec.label_rule == "threshold"
        else "none: the likeliest class decides",
    }
    for name, fact in facts.items():
        if fact:
            say(f"  {name}: {fact}")
    if sights := summary.sights(spec):
        say("\nExpected values, and the smallest lasting deviations that show:")
        shared.show_table(("channel", "from", "quickly", "slowly"), sights)
    if spec.watched and (others := summary.without_expected_value(spec)):
        say(f"No other channel explains these, so only larger changes show: {', '.join(others)}.")
    for note in summary.budget_notes(spec):
        say(note)


def _train_fleet(
    each: str | None,
    data: list[str],
    models: Path,
    options: Options,
    reading: ReadOptions,
    runner: Runner,
    siblings: bool = False,
) -> None:
    from calad_edge.data.reading.api import read_machines
    from calad_edge.fleet.jobs import Job, train_all, train_each

    if each:
        outcomes = train_each(each, models, options, reading, runner, siblings=siblings)
    else:
        tables = read_machines(data, reading)
        outcomes = train_all(
            (
                Job(folder_name(name), own, options, reading, siblings)
                for name, own in tables.items()
            ),
            models,
            runner,
        )

    counts: Counter[str] = Counter()
    for outcome in outcomes:
        counts[outcome.state] += 1
        notify(" ".join([f"{outcome.name}: {outcome.state}.", *outcome.messages]))
    say(
        f"{counts['trained']} trained, {counts['kept']} already up to date and {counts['failed']} "
        f"failed, in {models}."
    )
    if counts["failed"]:
        raise InputError(
            "Some failed; see above. Mend them and run this again: it does only what is missing."
        )


def export(
    model: shared.ModelPath = Path("model"),
    trt: Annotated[bool, typer.Option("--trt", help="Also compile a TensorRT engine.")] = False,
    fp16: Annotated[
        bool,
        typer.Option(
            "--fp16", help="Run the network in half precision. Scaling and distances stay in FP32."
        ),
    ] = False,
    max_streams: Annotated[
        int | None, typer.Option(help="Streams in one GPU call. Default: by the budget.")
    ] = None,
    max_windows: Annotated[
        int | None, typer.Option(help="Scored rows of each stream in one GPU call. Default: 64.")
    ] = None,
    gpu_memory: Annotated[
        float, typer.Option(metavar="MB", help="The budget for one detector on a GPU.")
    ] = GPU_MEMORY_MB,
    c: Annotated[
        Path | None,
        typer.Option("--c", metavar="FOLDER", help="Also write a C library with this model."),
    ] = None,
    gpu: shared.Gpu = 0,
) -> None:
    """Write model.onnx, the one file to ship, after checking it against PyTorch."""
    onnx_file = model if model.is_file() else model / ONNX_FILE
    if model.is_file():
        read_model(model)
        is_sized = max_streams not in (None, Profile.streams) or max_windows not in (
            None,
            Profile.windows,
        )
        if fp16 or not (trt or c) or is_sized or gpu_memory != GPU_MEMORY_MB:
            raise InputError(
                f"{model} is exported already, so only --trt and --c apply. Give its folder."
            )
    else:
        from calad_edge.model.trained import Model

        loaded = Model.load(model)
        profile = profile_within(loaded.manifest.spec, gpu_memory, max_streams, max_windows)
        exported = loaded.export(fp16=fp16, profile=profile, gpu_memory_mb=gpu_memory)
        write_bytes(onnx_file, exported.model.data)
        if loaded.manifest.in_fleet:
            write_bytes(model / FLEET_FILE, loaded.export(in_fleet=True).model.data)
        moved = "FP16 moved its test scores by" if fp16 else "It differs from PyTorch by"
        say(
            f"Wrote {onnx_file} ({len(exported.model.data) / 1000:,.0f} kB). "
            f"{moved} at most {exported.deviation:.4%}."
        )
    if c:
        from calad_export.c_sources import write_sources

        needs = write_sources(read_model(onnx_file), c, onnx_file.with_suffix(".marks"))
        say(
            f"Wrote {c}. Memory: {needs.data_bytes + needs.model_bytes:,} bytes for the model, "
            f"{needs.stream_bytes:,} for each stream, "
            f"and {needs.state_bytes:,} for a saved state.\n"
            f"Build its example: cc -std=c99 -O2 {quoted(c)}/*.c -lm"
        )
    if trt:
        from calad_export.engine import compile_engine

        compiled = compile_engine(onnx_file, gpu)
        size = compiled.profile
        state = f"verified on {compiled.verified_on}." if compiled.verified_on else (
            "built, not verified: no GPU is usable here. On the GPU, run `calad-edge verify`."
        )  # fmt: skip
        say(f"Wrote {compiled.path} with {compiled.builder}: {state}")
        say(
            f"It needs about {compiled.memory_bytes / 1e6:,.0f} MB of GPU memory beside CUDA's "
            f"own, for calls of {size.streams} streams of {size.windows} rows."
        )
