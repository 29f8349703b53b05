"""The commands `replay` and `fit-imu`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import tyro

from attitude_baselines.cli.console import Json, Overwrite, ProgressBar, check_output, say, unused
from attitude_baselines.evaluation.terminal import Table, print_table
from attitude_baselines.files import header, replacing, to_json
from attitude_baselines.hardware.log import Log, LogFormat
from attitude_gym import load_scenario

_Format = Annotated[LogFormat, tyro.conf.arg(name="")]


def _open(path: Path, given: LogFormat, outputs: list[Path], overwrite: bool) -> Log:
    from attitude_baselines.hardware.reading import read_log

    for output in outputs:
        if output.exists() and path.exists() and output.samefile(path):
            raise FileExistsError(f"{output} is the log itself; choose another --out")
        check_output(output, overwrite)
    say("reading...")
    log = read_log(path, given)
    if log.skipped:
        say(f"skipped {log.skipped} rows that have no time or no gyro reading")
    return log


def replay(
    log: Path,
    /,
    given: _Format,
    estimator: tuple[str, ...] = ("mekf",),
    out: Path | None = None,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Run estimators over a recorded IMU log, and score them if it has ground truth.

    Args:
        log: A CSV file, or a .mat file of the BROAD benchmark.
        estimator: One or more of mekf, mahony, nn-filter, nn-filter-tuned and vqf.
        out: The first estimator's attitude CSV; the others' and the plot go beside it. Default:
            LOG-attitude.csv in the working folder, numbered if that exists.
    """
    from attitude_baselines.hardware import replay as replaying
    from attitude_baselines.plotting import save

    names = list(dict.fromkeys(estimator)) or ["mekf"]
    for name in names:
        replaying.check_estimator(name)
    endings = [".csv", *(f"-{name}.csv" for name in names[1:])]
    out = out or unused(f"{log.stem}-attitude", *endings, ".png")
    check_output(out, True, [".csv"])
    files = dict(
        zip(names, [out, *(out.with_name(out.stem + ending) for ending in endings[1:])], strict=True)
    )
    plot = out.with_suffix(".png")
    recording = _open(log, given, [*files.values(), plot], overwrite)
    if gaps := len(replaying.stretches(recording)) - 1:
        say(f"the log has {gaps} long gaps; the estimators start again after each")

    estimates = {}
    with ProgressBar("replaying") as bar:
        for name, file in files.items():
            estimates[name] = replaying.replay(recording, name)
            replaying.write_attitudes(file, recording.time, estimates[name])
            bar.advance(1 / len(files))
    save(replaying.replay_plot(log.name, recording, estimates), plot)
    scores = {name: replaying.rmse_deg(recording, attitudes) for name, attitudes in estimates.items()}
    samples, rate = len(recording.time), 1 / recording.period
    if json:
        summary = {"samples": samples, "rate_hz": rate, "estimator": names[0], "rmse_deg": scores[names[0]]}
        rows = [{"estimator": name, "rmse_deg": scores[name], "csv": str(files[name])} for name in names]
        print(to_json(header("replay", 1) | summary | {"rows": rows, "plot": str(plot)}), end="")
    else:
        cells = [
            [name, "no truth" if score is None else f"{score:.2f}", str(files[name])]
            for name, score in scores.items()
        ]
        title = f"{log.name}: {samples} samples at {rate:.4g} Hz"
        print_table(Table(title, ["estimator", "RMSE °", "attitude"], cells, [f"plot: {plot}"]))


def fit_imu(
    log: Path, /, given: _Format, out: Path | None = None, json: Json = False, overwrite: Overwrite = False
) -> None:
    """Write a scenario with the sensor of a log in which it lies still for a while.

    Args:
        log: A CSV file, or a .mat file of the BROAD benchmark.
        out: The scenario file to write. Default: LOG.toml in the working folder, numbered if that exists.
    """
    from attitude_baselines.hardware import fit as fitting

    out = out or unused(log.stem, ".toml")
    fit = fitting.fit_imu(_open(log, given, [out], overwrite))
    text = fitting.scenario_text(fit)
    with replacing(out) as partial:
        partial.write_text(text, encoding="utf-8")
        load_scenario(partial)  # a rate that no scenario can have leaves no file
    if json:
        print(
            to_json(header("imu fit", 1) | asdict(fit) | {"unknown": fitting.UNKNOWNS, "scenario": str(out)}),
            end="",
        )
    else:
        print(text, end="")
    say(f"used {fit.start:.1f} s to {fit.end:.1f} s; wrote {out}; next: attitude-gym train --scenario {out}")
