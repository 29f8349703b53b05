"""An agent as one ONNX graph, from raw observation and memory to action and next memory."""

from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from attitude_baselines.agents.agent import Agent, Network
from attitude_baselines.agents.features import OnEstimator
from attitude_baselines.agents.graphs import GRAPH_VERSION, PRODUCER
from attitude_baselines.agents.scaled import Scaled
from attitude_baselines.agents.store import StoredAgent
from attitude_baselines.agents.tracing import Graph, Symbol
from attitude_baselines.estimators.learned import LearnedEstimator, OneStep, every_block, every_step
from attitude_baselines.estimators.learned_inputs import block_is_due
from attitude_baselines.estimators.mekf import MEKF
from attitude_baselines.policy import ESTIMATE
from attitude_gym import ObservationLayout
from attitude_gym.jit import Array

_OPSET, _IR_VERSION = 13, 7  # old enough for embedded runtimes


def to_onnx(stored: StoredAgent) -> onnx.ModelProto:
    """The graph has the data sheet of the agent's training scenario built in. Memory starts at zero."""
    if stored.spec.residual:
        raise ValueError(
            "a residual agent cannot be exported whole: its base policy is compiled code that the graph "
            "cannot hold, and the network alone would not fly. Export an agent trained without --base"
        )
    scenario, graph = stored.spec.told or stored.spec.trained_on, Graph()
    agent = Agent.from_stored(stored, scenario)
    stage: Any = next((stage for stage in agent.stages if isinstance(stage, OnEstimator)), None)
    if stage and isinstance(stage.estimator, MEKF):
        raise ValueError(
            "an agent on mekf cannot be exported: a graph is float32, too coarse for its covariance"
        )
    observed = ObservationLayout(len(scenario.vectors)).size
    kept = sum(part.memory_dtype.itemsize // 8 for part in (stage.estimator, stage.view)) if stage else 0
    stacked = (stored.spec.frames - 1) * (stage.size if stage else observed)
    remembered = max(kept + stacked, 1)  # some runtimes reject an empty tensor

    inputs, memory = graph.columns("observation", observed), graph.columns("memory", remembered)
    if stage:
        inputs, own_memory = _trace_stage(graph, stage, inputs, memory[:kept])
    inputs = np.hstack([memory[kept : kept + stacked], inputs])
    memory[kept : kept + stacked] = inputs[len(inputs) - stacked :]
    actions: Any = _trace_network(graph, Network(stored), graph.joined(inputs))
    if isinstance(stage, Scaled):
        actions = graph.apply(
            "MatMul", actions * graph.joined(own_memory.angle_unit), stage.to_action.astype(np.float32)
        ) + graph.joined(own_memory.steady_action)
        actions = graph.apply("Clip", actions, -1.0, 1.0)
    graph.output(actions, "action")
    graph.output(graph.joined(memory), "next_memory")

    def tensors(**widths: int) -> list[onnx.ValueInfoProto]:
        return [
            helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", width])
            for name, width in widths.items()
        ]

    ends = tensors(observation=observed, memory=remembered), tensors(action=3, next_memory=remembered)
    model = helper.make_model(
        helper.make_graph(graph.nodes, "agent", *ends, graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name=PRODUCER,
        model_version=GRAPH_VERSION,
    )
    helper.set_model_props(model, {"scenario": scenario.model_dump_json()})
    onnx.checker.check_model(model, full_check=True)
    return model


class _Record:
    """Named fields over a flat array, such as one of symbols."""

    def __init__(self, dtype: np.dtype[np.void], numbers: Array) -> None:
        for name, (kind, offset, *_) in (dtype.fields or {}).items():
            self.__dict__[f"_{name}"] = numbers[offset // 8 : (offset + kind.itemsize) // 8].reshape(
                kind.shape
            )

    def __getattr__(self, name: str) -> Any:
        return self.__dict__[f"_{name}"][()]

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__[f"_{name}"][()] = value


def _constants(part: Any) -> _Record:
    return _Record(part.constants.dtype, part.constants.view(np.float64))


class _Tensors(OneStep):
    """The learned estimator's channels as the columns of one tensor, so that a layer is a few nodes."""

    def __init__(self, graph: Graph, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._graph = graph

    def channels(self, numbers: Any) -> Any:
        return self._graph.joined(numbers)

    def some(self, x: Any, start: int, stop: int) -> Any:
        return self._graph.apply("Slice", x, *(np.array([end], np.int64) for end in (start, stop, 1)))

    def numbers(self, channels: Any, count: int) -> list[Any]:
        return [self.some(channels, k, k + 1) for k in range(count)]

    def join(self, *parts: Any) -> Any:
        return self._graph.joined(parts)

    def linear(self, name: str, x: Any, outputs: int, start: float, bias: Any = None) -> Any:
        product: Any = self._graph.apply("MatMul", x, getattr(self.constants, name).T.astype(np.float32))
        return product if bias is None else product + getattr(self.constants, f"{name}_bias")


def _trace_learned(
    graph: Graph, estimator: LearnedEstimator, observation: Array, memory: Array, estimate: Array
) -> None:
    """A graph has no branches, so the slow network runs at every step and counts when it is due."""
    constants, backend = _constants(estimator), partial(_Tensors, graph)
    records = _Record(estimator.memory_dtype, memory), _Record(ESTIMATE, estimate)
    every_step(constants, observation, *records, backend)
    due, before = (
        block_is_due(records[0].in_block, records[0].blocks, constants.block_steps),
        (memory.copy(), estimate.copy()),
    )
    every_block(estimator.gains)(constants, *records, backend)
    for numbers, old in zip((memory, estimate), before, strict=True):
        numbers[:] = [
            new if new is was else due.select(new, was) for new, was in zip(numbers, old, strict=True)
        ]


def _trace_stage(graph: Graph, stage: Any, observation: Array, memory: Array) -> tuple[Array, _Record]:
    """Run the stage's own equations on symbols; `memory` is left holding the next memory."""
    estimator, estimate, seen = (
        stage.estimator,
        np.full(ESTIMATE.itemsize // 8, 0.0, object),
        np.empty(stage.size, object),
    )
    theirs, own = np.split(memory, [estimator.memory_dtype.itemsize // 8])
    if isinstance(estimator, LearnedEstimator):
        _trace_learned(graph, estimator, observation, theirs, estimate)
    else:
        estimator.equation(
            _constants(estimator),
            observation,
            _Record(estimator.memory_dtype, theirs),
            _Record(ESTIMATE, estimate),
        )
    own_memory = _Record(stage.view.memory_dtype, own)
    stage.view.equation(_constants(stage.view), observation, own_memory, _Record(ESTIMATE, estimate), seen)
    return seen, own_memory


def _trace_network(graph: Graph, network: Network, values: Any) -> Symbol:
    for weight, bias in network.layers[:-1]:
        values = graph.apply(network.activation.capitalize(), graph.apply("Gemm", values, weight, bias))
    values = graph.apply("Gemm", values, *network.layers[-1])
    return graph.apply("Tanh", values) if network.output == "tanh" else graph.apply("Clip", values, -1.0, 1.0)
