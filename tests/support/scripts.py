import subprocess
import sys


def run(script, folder, *arguments):
    """What a Python script prints, in a process of its own."""
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout
