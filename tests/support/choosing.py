"""Small trees by name, for the tests of which files a backup holds."""

TAG = "Signature: 8a477f597d28d172789f06886806bc55\n# A cache.\n"


def make(top, contents):
    for name, content in contents.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(content)


def stored_names(world, device="d1"):
    """What the newest tree holds below the source's directory. A directory's name ends in a slash."""
    top = world.stored(device)
    return {
        f"{path.relative_to(top)}{'/' * (path.is_dir() and not path.is_symlink())}" for path in top.rglob("*")
    }
