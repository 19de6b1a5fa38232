"""Folders of pages that the build writes."""


def write_folder(folder, files):
    """Make a folder hold these files. Unchanged ones keep their dates, so Sphinx skips them."""
    folder.mkdir(exist_ok=True)
    for path in folder.iterdir():
        if path.name not in files:
            path.unlink()
    for name, content in files.items():
        data = content.encode() if isinstance(content, str) else content
        if not (folder / name).exists() or (folder / name).read_bytes() != data:
            (folder / name).write_bytes(data)
