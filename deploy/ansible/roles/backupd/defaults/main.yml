# Configs by name. `backupd` runs as backupd.service, any other NAME as backupd@NAME.service.
backupd_jobs: {}
# Or absent, which leaves configs, state and backups alone.
backupd_state: present
# Run `backupd init` when a job has a device that was never claimed. Mount the disks first.
backupd_claim_devices: true
# A git checkout on the control machine, and the commit, branch or tag to install from it.
backupd_repository: "{{ role_path }}/../../../.."
backupd_revision: HEAD
backupd_python: /usr/bin/python3
backupd_packages: [openssh-client, python3-venv, rsync]
