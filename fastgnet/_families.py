"""The one list of families. Each has a folder here, which holds its record, and one under kernels/."""

# Each folder, with the public modules that it stands behind.
FAMILIES = {
    "gnetwork": ("gnetwork",),
    "signals": ("signals",),
    "multiclass": ("multiclass",),
    "markov": ("mmatrix", "qbd", "mg1", "gm1"),
    "queues": ("queues",),
    "overflow": ("overflow",),
    "productform": ("productform",),
    "learn": ("learn",),
}
