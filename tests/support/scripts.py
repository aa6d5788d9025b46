import subprocess
import sys


def run(script, folder, *arguments, quiet=False):
    """What a Python script prints, in a process of its own. A quiet one must not warn."""
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert not (quiet and done.stderr), done.stderr
    return done.stdout
