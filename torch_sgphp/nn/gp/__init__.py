"""The sparse sigmoid GP and the paper's closed-form updates, on plain tensors."""
