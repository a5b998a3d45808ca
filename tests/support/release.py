"""Release 0.1.0 itself, from the repository's history."""

import subprocess

from tests.support.exact import ROOT


def unpack(folder):
    """Whether it could be had. `python -m islandpf` in that folder then runs it."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", "0899d70", "islandpf"], capture_output=True, check=False)
    if not archive.returncode:
        folder.mkdir(exist_ok=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return not archive.returncode
