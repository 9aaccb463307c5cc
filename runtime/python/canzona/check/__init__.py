"""`torchrun -m canzona.check` trains a small model in each way, and compares it with one process."""
