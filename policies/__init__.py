"""Pure mathematics: which device to overwrite, and when. Nothing here reads a clock or a device."""
