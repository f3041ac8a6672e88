"""Speed and memory beside peers, in the same run and on equal cores: `python -m benchmarks`."""
