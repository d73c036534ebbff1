"""A backup follows the symlinks on the way to a source, such as /home -> var/home."""

import os

import pytest

from tests.support.trees import describe, fill_plain


def back_up_through_a_link(world, source):
    fill_plain(real := world.top / "var" / "home" / "ann")
    (world.top / "home").symlink_to("var/home")
    world.set_up(fill=None, sources=[str(world.top / source)])
    world.backup("d1")
    return real


@pytest.mark.parametrize("source", ["home/ann", "home"])
def test_files_go_back_in_place_through_the_link(world, source):
    expected = describe(real := back_up_through_a_link(world, source))
    (real / "dir0" / "file0.txt").write_text("ruined")
    assert "would be overwritten" in world.run("restore", "--to", "/", expect=1).stderr
    (real / "dir1" / "file1.txt").unlink()
    world.run("restore", "--to", "/", "--overwrite")
    assert describe(real) == expected
    assert (world.top / "home").is_symlink()


def test_no_link_leads_a_restore_out_of_its_target(world):
    real = back_up_through_a_link(world, "home/ann")
    (real / "dir0" / "file0.txt").unlink()
    target = world.new_directory()
    (top := world.source_in(target).parent).mkdir(parents=True)
    (top / "home").symlink_to(real.parent)
    assert "a symlink is in the way" in world.run("restore", "--to", target, "--overwrite", expect=1).stderr
    assert not (real / "dir0" / "file0.txt").exists()


@pytest.mark.parametrize("link", ["home", "var"])
def test_a_link_that_another_user_could_have_set_is_not_followed(world, needs_root, link):
    real = back_up_through_a_link(world, "home/ann")
    (real / "dir0" / "file0.txt").unlink()
    (world.top / "var").rename(world.top / "moved")
    (world.top / "var").symlink_to("moved")
    os.lchown(world.top / link, 1234, 1234)
    assert "a symlink is in the way" in world.run("restore", "--to", "/", "--overwrite", expect=1).stderr
    assert not (real / "dir0" / "file0.txt").exists()


def test_a_link_that_has_taken_the_place_of_a_source_is_not_followed(world):
    world.set_up()
    world.backup("d1")
    (elsewhere := world.top / "elsewhere").mkdir()
    world.source.rename(world.top / "away")
    world.source.symlink_to(elsewhere)
    assert "a symlink is in the way" in world.run("restore", "--to", "/", "--overwrite", expect=1).stderr
    assert os.listdir(elsewhere) == []
