"""What one command prints does not contradict another, or itself."""


def test_the_column_called_backup_holds_what_the_backup_option_takes(world):
    backup_id = world.set_up(["local"], max_backups=5).backup().backup
    for command in ("find", "versions"):
        header, row = world.run(command, world.source / "dir0" / "file0.txt").stdout.splitlines()
        assert row[header.index("BACKUP") :].startswith(backup_id)


def test_a_dry_run_that_would_be_refused_promises_no_device(world):
    world.set_up(["local"], max_backups=5).backup()
    world.configure(exclude="dir*")
    done = world.run("backup", "--dry-run", expect=1)
    assert "the backup would be refused" in done.stderr
    assert "would leave out 3 paths" in done.stdout
    assert "would go onto" not in done.stdout


def test_a_bad_value_is_explained_within_the_terminals_width(world):
    world.env["COLUMNS"] = "80"
    complaint = world.run("backup", "--hold", "xx", expect=2).stderr
    assert "--hold" in complaint
    assert max(map(len, complaint.splitlines())) <= 80
