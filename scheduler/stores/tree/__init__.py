"""A store of plain file trees that share their unchanged files by hard link."""
