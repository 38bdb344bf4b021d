"""A model arranged for sampling: one flat dual vector, with its position, energy, force and walls."""
