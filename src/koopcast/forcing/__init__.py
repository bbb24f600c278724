"""What drives the linear part: tensors in, tensors out."""
