"""Every integrator, deterministic or noisy, and splitting."""
