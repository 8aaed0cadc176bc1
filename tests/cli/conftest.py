import pytest

from ozblas.cli import main


@pytest.fixture
def command(capsys):
    """Runs a command in this process and returns its exit status, output and error output."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as error:
            status = error.code
        return (status, *capsys.readouterr())

    return run
