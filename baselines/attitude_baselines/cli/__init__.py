"""The `attitude-gym` command. Results go to standard output and progress to standard error."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence

import tyro

from attitude_baselines.cli import hardware, learning, scoring, showing
from attitude_baselines.extras import MissingExtra
from attitude_gym import __version__

_COMMANDS: dict[str, Callable[..., None]] = {
    "evaluate": scoring.evaluate,
    "compare": scoring.compare,
    "train": learning.train,
    "paper": showing.paper,
    "render": showing.render,
    "replay": hardware.replay,
    "fit-imu": hardware.fit_imu,
    "export": learning.export,
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments == ["--version"]:
        print(f"attitude-gym {__version__}")
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            tyro.extras.subcommand_cli_from_dict(
                _COMMANDS,
                prog="attitude-gym",
                description="Does reinforcement learning beat a classical controller on a cheap IMU?",
                args=arguments or ["--help"],
            )
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MissingExtra, MemoryError) as error:
        print(f"attitude-gym: error: {error or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interruption:
        print(f"attitude-gym: interrupted{interruption}", file=sys.stderr)
        return 130
    return 0
