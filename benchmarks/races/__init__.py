"""One race a file. Each has a `RACE` for the harness, and its docstring gives the method."""

NAMES = (
    "scales",
    "specialists",
    "selection",
    "models",
    "pymc",
    "rates",
    "batches",
    "polytopes",
    "images",
    "mode",
    "evidence",
    "modes",
    "langevin",
)
