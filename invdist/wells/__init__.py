"""The wells of V, the saddles between them, and the paths over those."""
