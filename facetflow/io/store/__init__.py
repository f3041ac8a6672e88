"""The life of a result in any format: target checks, lock, checkpoints, status, scratch."""
