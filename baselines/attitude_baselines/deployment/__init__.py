"""What leaves the simulator: a controller as one Python call, as C, or as an ONNX graph."""
