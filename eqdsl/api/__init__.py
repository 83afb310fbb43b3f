"""The Python API. Each method imports what it needs, so that `import eqdsl` costs next to nothing."""
