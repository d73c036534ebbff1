galaxy_info:
  description: Installs backupd as a system service, and configures its jobs.
  min_ansible_version: "2.14"
dependencies: []
