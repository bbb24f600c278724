"""Differentiable linear operators: tensors in, tensors out."""
