"""Where the tests find their files."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
MODELS, RECORDINGS, SAVED = (ROOT / "tests" / name for name in ("models", "recordings", "saved"))
