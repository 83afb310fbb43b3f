"""The commands. Each reads its options, calls its twin in the Python API, and delivers the result."""
