"""Passages between the wells: their rates, mean times and committors."""
