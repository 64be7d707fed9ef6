"""setuptools, with one addition: a type checker finds the types of an editable install.

That install maps our folders by an import hook, which mypy cannot run. It does read paths from
.pth files, so one is added for a folder that holds nothing but a link to the package.
"""

import base64
import hashlib
import zipfile
from contextlib import suppress
from pathlib import Path

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

_PATH_FILE = "psp_control_types.pth"


def build_editable(wheel_directory, config_settings=None, metadata_directory=None):
    name = build_meta.build_editable(wheel_directory, config_settings, metadata_directory)
    link = Path("build", "types", "psp_control").absolute()
    with suppress(OSError):  # it is there already, or this system has no links
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(Path("..", "..", "psp_control"), target_is_directory=True)
    _add_to_wheel(Path(wheel_directory, name), _PATH_FILE, f"{link.parent}\n".encode())
    return name


def _add_to_wheel(wheel, name, content):
    with zipfile.ZipFile(wheel) as archive:
        files = {own: archive.read(own) for own in archive.namelist()}
    record = next(own for own in files if own.endswith(".dist-info/RECORD"))
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
    files[record] += f"{name},sha256={digest},{len(content)}\n".encode()
    with zipfile.ZipFile(wheel, "w") as archive:
        for own, data in {name: content, **files}.items():
            archive.writestr(own, data)
