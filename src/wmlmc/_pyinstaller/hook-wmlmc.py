"""Kernels and techniques are imported by name, and Sobol's direction numbers are a data file."""

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

hiddenimports = collect_submodules("wmlmc", filter=lambda name: "_pyinstaller" not in name)
datas = collect_data_files("wmlmc", includes=["**/*.txt"])
