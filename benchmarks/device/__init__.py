"""Tests and times the library on JAX's accelerator. `.ci/gpu` builds the kernel and runs this."""

# Each part's module, and the arguments of its `checks` after the machine.
PARTS = {
    "float32": ("solves", "float32"),
    "float64": ("solves", "float64"),
    "jobs": ("jobs",),
    "placement": ("placement",),
    "torch": ("torch_layer",),
    "speed": ("speed",),
    "tuning": ("tuning",),
}
