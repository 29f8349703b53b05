"""Flying an ONNX graph: one that `export` wrote, or a plain network from another library."""

from pathlib import Path
from typing import Any

import numpy as np

from attitude_baselines.agents.foreign import Model
from attitude_baselines.datasheet import DataSheet, warn_of_other_vehicle
from attitude_baselines.extras import require
from attitude_baselines.policy import Stateful, carried
from attitude_gym import Scenario
from attitude_gym.jit import Array

GRAPH_VERSION = 1
PRODUCER = "attitude-gym"
_DTYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64}


class _OwnGraph(Stateful):
    def __init__(self, session: Any) -> None:
        observed, self._remembered = (tensor.shape[1] for tensor in session.get_inputs())
        super().__init__(observed)
        self._session = session

    def advance(self, observations: Array, state: Any, starts: Array | None, copy: bool) -> tuple[Array, Any]:
        (memory,) = carried(
            state, starts, len(observations), lambda count: (np.zeros((count, self._remembered), "f4"),)
        )
        actions, memory = self._session.run(None, {"observation": observations, "memory": memory})
        return actions, (memory,)


class _PlainGraph:
    def __init__(self, session: Any, shape: tuple[int, ...]) -> None:
        (self._input,), self._session, self._shape = session.get_inputs(), session, shape
        outputs = dict(
            zip(
                (tensor.name for tensor in session.get_outputs()),
                self._run(None, np.zeros((1, *shape))),
                strict=True,
            )
        )
        found = [name for name, value in outputs.items() if np.size(value) in (3, 4)]
        found = [name for name in found if "action" in name.lower()] or found
        if len(found) != 1:
            raise ValueError(
                f"it must have one output of 3 actions, or one named `action`; it has {', '.join(outputs)}"
            )
        self._output, self.actions = found, np.size(outputs[found[0]])
        if not np.array_equal(outputs[found[0]], self._run(found, np.zeros((1, *shape)))[0]):
            raise ValueError("it draws its actions at random; export the deterministic policy")

    def _run(self, outputs: list[str] | None, rows: Array) -> Any:
        rows = rows.astype(_DTYPES[self._input.type]).reshape(-1, *self._shape)
        return self._session.run(outputs, {self._input.name: rows if len(self._input.shape) > 1 else rows[0]})

    def __call__(self, rows: Array) -> Array:
        one_at_a_time = isinstance(self._input.shape[0], int)
        parts = [self._run(self._output, part)[0] for part in (rows if one_at_a_time else [rows])]
        return np.clip(np.reshape(parts, (len(rows), -1)), -1, 1).astype(np.float32)


def onnx_graph(path: Path, scenario: Scenario) -> Stateful | Model:
    """Ours is a whole policy. Any other still needs its wiring."""
    require("onnx")
    import onnxruntime

    try:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        session = onnxruntime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
        about, inputs = session.get_modelmeta(), session.get_inputs()
        if about.producer_name != PRODUCER:
            shape = tuple(inputs[0].shape[1:] or inputs[0].shape)
            if (
                len(inputs) != 1
                or inputs[0].type not in _DTYPES
                or not all(isinstance(size, int) for size in shape)
            ):
                raise ValueError(
                    "it must have one input of floats, of a fixed size. For a graph with memory, write a "
                    "policy that runs it and give my_file.py:name"
                )
            graph = _PlainGraph(session, shape)
            return Model(str(path), graph, shape, graph.actions)
        trained_on = Scenario.model_validate_json(about.custom_metadata_map["scenario"])
    except Exception as error:  # the runtime's errors share no base class
        raise ValueError(f"{path}: not an ONNX graph that can fly: {error}") from None
    if about.version > GRAPH_VERSION:
        raise ValueError(f"{path}: has graph version {about.version}, which needs a newer attitude-gym")
    if len(trained_on.vectors) != len(scenario.vectors):
        raise ValueError(
            f"{path}: is for {len(trained_on.vectors)} vector sensors, not "
            f"{len(scenario.vectors)}; it cannot run"
        )
    warn_of_other_vehicle(str(path), trained_on, DataSheet.of(scenario))
    return _OwnGraph(session)
