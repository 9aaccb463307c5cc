"""From parameters, and a model if there is one, to tensors, rules, parts and meshes. Nothing here is collective."""
