import subprocess
import sys


def kpmu(*words, timeout_s=240, **options):
    """Run the command line as a user would."""
    command = [sys.executable, "-m", "kpmu", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout_s, **options)
