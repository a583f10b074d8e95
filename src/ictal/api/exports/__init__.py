"""`ictal export`: a bundle as one file, as an ONNX model, or as an entry for SzCORE."""
