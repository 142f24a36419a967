"""Code that is called as a simulation goes on: your own, and that which logs to TensorBoard or MLflow."""
