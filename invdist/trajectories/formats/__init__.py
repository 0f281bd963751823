"""Parsers that turn a file into a table of named columns."""
