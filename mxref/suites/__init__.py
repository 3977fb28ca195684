"""Golden vectors: operations and their ports, cases, suites on disk, and checking."""
