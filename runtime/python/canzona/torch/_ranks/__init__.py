"""The ranks that run a plan: how they talk, and the engine on each."""
