"""Generated systems with known answers, and every question put to each through the public interface."""
