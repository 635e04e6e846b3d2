"""Puts demos/ inside the package in wheels, for `vms-fenicsx demo` and `vms-fenicsx example`.

Everything else is in pyproject.toml, which cannot both find packages and add one.
"""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["vms_fenicsx", "vms_fenicsx.*"]), "vms_fenicsx.demos"],
    package_dir={"vms_fenicsx.demos": "demos"},
    package_data={"vms_fenicsx.demos": ["cases/*.*"]},
    include_package_data=False,
)
