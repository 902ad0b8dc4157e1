"""A checkout imports every folder, but a wheel holds only those that setup.cfg lists."""

import configparser

from support import HERE


def test_the_wheel_has_every_folder():
    root, settings = HERE.parent, configparser.ConfigParser()
    settings.read(root / "setup.cfg")
    folders = {path.parent.relative_to(root) for path in (root / "frailtymodels").rglob("*.py")}
    names = {".".join(folder.parts) for folder in folders}
    assert names - set(settings["options"]["packages"].split()) == set()
