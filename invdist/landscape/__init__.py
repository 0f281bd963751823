"""The fitted result: how it is assembled, what it answers, and its file."""
