"""The fitted result: its queries, wells, figure and storage."""
