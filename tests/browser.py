"""Headless Chromium, kept to this machine."""

import os
import shutil
import subprocess
import tempfile

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def visit(address, *options):
    """Returns the page as it stands after its scripts have run for five seconds."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        words = [
            *(CHROMIUM, "--headless", "--disable-gpu", "--disable-dev-shm-usage"),
            *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            *(f"--user-data-dir={profile}", "--virtual-time-budget=5000", "--dump-dom"),
            # As root, Chromium starts only without its sandbox.
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            *options,
            address,
        ]
        return subprocess.run(words, capture_output=True, text=True, timeout=240, check=True).stdout
