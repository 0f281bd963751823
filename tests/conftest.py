import os
import sys
from functools import partial
from unittest.mock import patch

import pytest

from conformance.sbml import network_in
from invdist.cli.main import main


@pytest.fixture(scope="session", autouse=True)
def reference_cache(tmp_path_factory):
    """The tests neither read nor fill the user's cache of grid references."""
    with pytest.MonkeyPatch.context() as session:
        session.setenv("INVDIST_CACHE", os.fspath(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, from an empty folder. Gives the exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["invdist"])

    def run(*arguments):
        with patch.dict(os.environ):
            status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Runs draw no figures, write no tables and find no passage times unasked, which take longer than a tiny fit."""
    monkeypatch.setattr("invdist.cli.metrics.MOST_WELLS", 0)
    monkeypatch.setattr("invdist.cli.pipeline._draw", lambda *_: {})
    monkeypatch.setattr("invdist.landscape.landscape.export", lambda *_: [])
    monkeypatch.setattr("invdist.cli.pipeline.report_page", lambda *_: "")


@pytest.fixture
def network(tmp_path):
    return partial(network_in, tmp_path)
