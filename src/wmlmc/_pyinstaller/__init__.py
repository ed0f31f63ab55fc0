"""The hook that PyInstaller finds through the package's `pyinstaller40` entry point."""


def hook_folders() -> list[str]:
    return list(__path__)
