"""`Muon`, which leaves the parameters and the gradients to the trainer."""
