"""From text to a graph of operations, and its evaluation."""
