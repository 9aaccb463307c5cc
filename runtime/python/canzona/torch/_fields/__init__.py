"""The engine's state as named rectangles, which do not depend on the topology."""
