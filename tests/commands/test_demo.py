import pytest

import nmjax as nm
from nmjax.cli import main


def test_the_demo_shows_the_published_equilibrium(capsys):
    assert main(["demo"]) == 0
    shown = capsys.readouterr().out
    for expected in "Iteration log", "output 21.144796", "0.57436", "This is an equilibrium.":
        assert expected in shown


def test_the_version_is_the_packages(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert nm.__version__ in capsys.readouterr().out
