"""A trained module -> ONNX -> a TensorRT engine, checked at each step."""
