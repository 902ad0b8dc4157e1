"""cffi's hook has no declarative form; everything else is in the two config files."""

from setuptools import setup

setup(cffi_modules=["frailtymodels/_native/build.py:builder"])
