"""Real filesystems, for tests that run as root."""

import os
import shutil
import subprocess

import pytest

from tests.support.waiting import wait_until


class Mounts:
    def __init__(self):
        self._mounted, self._loops, self._servers = [], [], []

    def tmpfs(self, directory, size="16m"):
        return self._mount(directory, "-t", "tmpfs", "-o", f"size={size}", "tmpfs")

    def bind(self, source, directory):
        return self._mount(directory, "--bind", source)

    def read_only(self, source, directory):
        """A new mount has no file open for writing, so unlike the one below it, it is never too busy."""
        subprocess.run(["mount", "-o", "remount,bind,ro", self.bind(source, directory)], check=True)
        return directory

    def image(self, image, directory, options="loop"):
        return self._mount(directory, "-o", options, image)

    def new_ext4(self, image, directory, size="64M"):
        subprocess.run(["mkfs.ext4", "-q", image, size], check=True, stdout=subprocess.DEVNULL)
        return self.image(image, directory)

    def new_exfat(self, image, directory):
        """Returns the FUSE server's process."""
        if not shutil.which("mount.exfat-fuse") or not shutil.which("mkfs.exfat"):
            pytest.skip("needs exfat-fuse and exfatprogs")
        subprocess.run(["truncate", "-s", "64M", image], check=True)
        subprocess.run(["mkfs.exfat", image], check=True, stdout=subprocess.DEVNULL)
        self._loops.append(subprocess.check_output(["losetup", "-f", "--show", image], text=True).strip())
        directory.mkdir()
        argv = ["mount.exfat-fuse", "-d", self._loops[-1], directory]
        self._servers.append(subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        self._mounted.append(directory)
        wait_until(lambda: os.path.ismount(directory), "exFAT to be mounted")
        return self._servers[-1]

    def fuse_view(self, real, directory, *options):
        """The same files through FUSE, which caches attributes and shows all on one device."""
        if not shutil.which("bindfs"):
            pytest.skip("needs bindfs")
        return self._serve_fuse(["bindfs", "-f", *options, real, directory], directory)

    def new_ntfs(self, image, directory, options="no_detach"):
        if not shutil.which("ntfs-3g") or not shutil.which("mkntfs"):
            pytest.skip("needs ntfs-3g")
        subprocess.run(["truncate", "-s", "16M", image], check=True)
        subprocess.run(["mkntfs", "-qFf", image], check=True, capture_output=True)
        return self._serve_fuse(["ntfs-3g", "-o", options, image, directory], directory)

    def _serve_fuse(self, argv, directory):
        directory.mkdir(exist_ok=True)
        self._servers.append(subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        self._mounted.append(directory)
        wait_until(lambda: os.path.ismount(directory), f"{argv[0]} to mount")
        return directory

    def unmount(self, directory):
        subprocess.run(["umount", "--lazy", "--no-canonicalize", directory], check=True)
        self._mounted.remove(directory)

    def close(self):
        for server in self._servers:
            server.kill()
            server.wait()
        for directory in self._mounted[::-1]:
            self.unmount(directory)
        for loop in self._loops:
            subprocess.run(["losetup", "-d", loop], check=True)

    def _mount(self, directory, *arguments):
        directory.mkdir(parents=True, exist_ok=True)
        subprocess.run(["mount", *arguments, directory], check=True)
        self._mounted.append(directory)
        return directory
