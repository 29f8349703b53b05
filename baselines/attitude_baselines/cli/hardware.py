"""The commands `replay` and `fit-imu`."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import tyro

from attitude_baselines.cli.console import Json, Overwrite, ProgressBar, check_output, say, unused
from attitude_baselines.evaluation.terminal import Table, print_table
from attitude_baselines.files import header, replacing, to_json
from attitude_baselines.hardware.log import Finding, Log, LogFormat, stretches
from attitude_gym import load_scenario

_Format = Annotated[tyro.conf.FlagCreatePairsOff[LogFormat], tyro.conf.arg(name="")]
_Unchecked = Annotated[
    tyro.conf.FlagCreatePairsOff[bool], tyro.conf.arg(help="Go on with a log that the checks refuse.")
]


def _name(paths: Sequence[Path]) -> Path:
    if not paths:
        raise ValueError("give a log: a file, a folder, or a file for each sensor")
    return paths[0].resolve()


def _tell(findings: Sequence[Finding]) -> list[dict[str, str]]:
    """Says them, and gives them as they stand in the JSON."""
    for finding in findings:
        say(f"{'warning' if finding.severity == 'error' else finding.severity}: {finding}")
    return [finding._asdict() for finding in findings]


def _open(
    paths: Sequence[Path],
    given: LogFormat,
    outputs: list[Path],
    overwrite: bool,
    unchecked: bool,
    json_header: dict[str, Any] | None,
) -> tuple[Log, dict[str, Any]]:
    """The log once it has passed the checks, and what they found."""
    from attitude_baselines.hardware.checks import check, dip_deg
    from attitude_baselines.hardware.reading import read_log

    for output in outputs:
        if output.exists() and any(path.exists() and output.samefile(path) for path in paths):
            raise FileExistsError(f"{output} is the log itself; choose another --out")
        if output.exists() and any(
            path.is_dir() and output.resolve().parent == path.resolve() for path in paths
        ):
            raise FileExistsError(f"{output} may be part of the log itself; choose another --out")
        check_output(output, overwrite)
    say("reading...")
    log = read_log(paths, given)
    if log.skipped:
        say(f"skipped {log.skipped} rows that have no time or no reading")
    findings, dip = [*log.findings, *check(log, given)], dip_deg(log)
    errors = [] if unchecked else [finding for finding in findings if finding.severity == "error"]
    _tell([finding for finding in findings if finding not in errors])
    report = {
        "dip_deg": dip,
        "heading": "magnetic" if log.has_mag else "relative",
        "findings": [finding._asdict() for finding in findings],
    }
    if errors:
        if json_header:
            print(to_json(json_header | {"refused": True} | report), end="")
        raise ValueError(f"{', '.join(map(str, paths))}: " + ". ".join(map(str, errors)))
    if dip is not None:
        say(f"the field's dip is {dip:.1f}° below the horizon")
    return log, report


def replay(
    log: tuple[Path, ...],
    /,
    given: _Format,
    estimator: tuple[str, ...] = ("mekf",),
    out: Path | None = None,
    json: Json = False,
    overwrite: Overwrite = False,
    unchecked: _Unchecked = False,
) -> None:
    """Check a recorded IMU log, run estimators over it, and score them if it has ground truth.

    Args:
        log: A CSV file, one for each sensor, a folder of those, or a .mat file of the BROAD benchmark.
        estimator: One or more of mekf, mahony, nn-filter, nn-filter-tuned and vqf.
        out: The first estimator's attitude CSV; the others' and the plot go beside it. Default:
            LOG-attitude.csv in the working folder, numbered if that exists.
    """
    from attitude_baselines.hardware import replay as replaying
    from attitude_baselines.hardware import scoring
    from attitude_baselines.plotting import save

    names, source, kind = list(dict.fromkeys(estimator)) or ["mekf"], _name(log), header("replay", 1)
    for name in names:
        replaying.check_estimator(name)
    endings = [".csv", *(f"-{name}.csv" for name in names[1:])]
    out = out or unused(f"{source.stem}-attitude", *endings, ".png")
    check_output(out, True, [".csv"])
    files = dict(
        zip(names, [out, *(out.with_name(out.stem + ending) for ending in endings[1:])], strict=True)
    )
    plot = out.with_suffix(".png")
    recording, report = _open(
        log, given, [*files.values(), plot], overwrite, unchecked, kind if json else None
    )
    trusts_acc = not any(
        one["sensor"] == "accelerometer" and one["severity"] == "error" for one in report["findings"]
    )
    recording, frame, findings = scoring.in_shown_frame(recording, given, trusts_acc)
    if gaps := len(stretches(recording)) - 1:
        say(f"the log has {gaps} long gaps; the estimators start again after each")

    estimates = {}
    with ProgressBar("replaying") as bar:
        for name, file in files.items():
            estimates[name] = replaying.replay(recording, name)
            replaying.write_attitudes(file, recording.time, estimates[name])
            bar.advance(1 / len(files))
    save(replaying.replay_plot(source.name, recording, estimates), plot)
    scores = {name: scoring.scores(recording, attitudes) for name, attitudes in estimates.items()}
    report["findings"] += _tell(findings + scoring.heading_offset(recording, frame, scores[names[0]]))
    samples, rate = len(recording.time), 1 / recording.period
    if json:
        summary = {
            "samples": samples,
            "rate_hz": rate,
            "estimator": names[0],
            **scores[names[0]],
            "truth_frame": frame,
        }
        rows = [{"estimator": name, **scores[name], "csv": str(files[name])} for name in names]
        print(to_json(kind | summary | report | {"rows": rows, "plot": str(plot)}), end="")
        return
    cells = [
        [name, *("no truth" if value is None else f"{value:.2f}" for value in own.values())]
        for name, own in scores.items()
    ]
    headings = ["estimator", "RMSE °", "inclination °", "heading °", "heading offset °", "RMSE without it °"]
    shown = 2 if recording.truth is None else None
    title = f"{source.name}: {samples} samples at {rate:.4g} Hz; heading is {report['heading']}"
    notes = [f"attitude: {', '.join(map(str, files.values()))}", f"plot: {plot}"]
    print_table(Table(title, headings[:shown], [row[:shown] for row in cells], notes))


def fit_imu(
    log: tuple[Path, ...],
    /,
    given: _Format,
    out: Path | None = None,
    json: Json = False,
    overwrite: Overwrite = False,
    unchecked: _Unchecked = False,
) -> None:
    """Write a scenario with the sensor of a log in which it lies still for a while.

    Args:
        log: A CSV file, one for each sensor, a folder of those, or a .mat file of the BROAD benchmark.
        out: The scenario file to write. Default: LOG.toml in the working folder, numbered if that exists.
    """
    from attitude_baselines.hardware import fit as fitting

    out, kind = out or unused(_name(log).stem, ".toml"), header("imu fit", 1)
    recording, report = _open(log, given, [out], overwrite, unchecked, kind if json else None)
    fit = fitting.fit_imu(recording)
    report["findings"] += _tell(fitting.fit_findings(fit))
    text = fitting.scenario_text(fit)
    with replacing(out) as partial:
        partial.write_text(text, encoding="utf-8")
        load_scenario(partial)  # a rate that no scenario can have leaves no file
    if json:
        print(
            to_json(kind | asdict(fit) | report | {"unknown": fitting.UNKNOWNS, "scenario": str(out)}), end=""
        )
    else:
        print(text, end="")
    say(f"used {fit.start:.1f} s to {fit.end:.1f} s; wrote {out}; next: attitude-gym train --scenario {out}")
