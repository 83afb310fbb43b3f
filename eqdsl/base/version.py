"""The version of eqdsl, apart from everything else so that any part can read it."""

VERSION = "0.2.0"
