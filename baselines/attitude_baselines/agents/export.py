"""An agent as one ONNX graph, from raw observation and memory to action and next memory."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from attitude_baselines.agents.agent import Agent, Network
from attitude_baselines.agents.features import SIZE, Features, compute_features
from attitude_baselines.agents.store import StoredAgent
from attitude_baselines.agents.tracing import Graph, Symbol
from attitude_gym import ObservationLayout
from attitude_gym.jit import Array

GRAPH_VERSION = 1
_OPSET, _IR_VERSION = 13, 7  # old enough for embedded runtimes


def to_onnx(stored: StoredAgent) -> onnx.ModelProto:
    """The graph has the data sheet of the agent's training scenario built in. Memory starts at zero."""
    if stored.spec.residual:
        raise ValueError(
            "a residual agent cannot be exported whole: its base policy is compiled code that the graph "
            "cannot hold, and the network alone would not fly. Export an agent trained without --base"
        )
    scenario, graph = stored.spec.trained_on, Graph()
    agent = Agent.from_stored(stored, scenario)
    features = next((stage for stage in agent.stages if isinstance(stage, Features)), None)
    observed = ObservationLayout(len(scenario.vectors)).size
    kept = features.memory_dtype.itemsize // 8 if features else 0
    stacked = (stored.spec.frames - 1) * (SIZE if features else observed)
    remembered = max(kept + stacked, 1)  # some runtimes reject an empty tensor

    inputs, memory = graph.columns("observation", observed), graph.columns("memory", remembered)
    if features:
        inputs = _trace_features(features, inputs, memory)
    inputs = np.hstack([memory[kept : kept + stacked], inputs])
    memory[kept : kept + stacked] = inputs[len(inputs) - stacked :]
    graph.output(_trace_network(graph, Network(stored), graph.joined(inputs)), "action")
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
        producer_name="attitude-gym",
        model_version=GRAPH_VERSION,
    )
    helper.set_model_props(model, {"scenario": scenario.model_dump_json()})
    onnx.checker.check_model(model, full_check=True)
    return model


def _trace_features(stage: Features, observation: Array, memory: Array) -> Array:
    """Run the features' own equations on symbols; `memory` is left holding the next memory."""
    constants = SimpleNamespace(
        **{name: stage.constants[name][0] for name in stage.constants.dtype.names or ()}
    )
    record, scalars, at = SimpleNamespace(), {}, 0
    for name in stage.memory_dtype.names or ():
        shape = stage.memory_dtype[name].shape
        size = int(np.prod(shape))
        setattr(record, name, memory[at : at + size].reshape(shape) if shape else memory[at])
        if not shape:
            scalars[name] = at
        at += size
    features = np.empty(SIZE, object)
    compute_features(constants, record, observation, features)
    for name, at in scalars.items():
        memory[at] = getattr(record, name)
    return features


def _trace_network(graph: Graph, network: Network, values: Any) -> Symbol:
    for weight, bias in network.layers[:-1]:
        values = graph.apply(network.activation.capitalize(), graph.apply("Gemm", values, weight, bias))
    values = graph.apply("Gemm", values, *network.layers[-1])
    return graph.apply("Tanh", values) if network.output == "tanh" else graph.apply("Clip", values, -1.0, 1.0)
