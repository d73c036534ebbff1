# Configs by name, as docs/reference/config.md describes them.
# `backupd` runs as backupd.service, any other NAME as backupd@NAME.service.
backupd_jobs: {}
# Or absent, which removes the program and leaves configs, state and backups alone.
backupd_state: present
# Run `backupd init` when a job has a device that was never claimed. Mount the disks first.
backupd_claim_devices: true
# A git checkout on the control machine, and the commit, branch or tag to install from it.
# Uncommitted changes are not sent.
backupd_repository: "{{ role_path }}/../../../.."
backupd_revision: HEAD
# The interpreter on the host.
backupd_python: /usr/bin/python3
# System packages to install first. These are Debian's names.
backupd_packages: [openssh-client, python3-venv, rsync]
