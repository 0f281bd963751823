"""From a model to an autonomous SDE in as few variables as it needs: time is frozen, and conserved totals are fixed."""
