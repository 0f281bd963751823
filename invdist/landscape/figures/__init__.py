"""The figures of a landscape: map, surface, network and states."""
