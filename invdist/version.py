"""The release, which the build and every saved result read from here."""

VERSION = "0.2.0"
