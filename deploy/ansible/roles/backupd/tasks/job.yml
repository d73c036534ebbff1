- name: Write {{ backupd_config }}
  ansible.builtin.copy:
    content: "# Written by Ansible.\n{{ backupd_jobs[backupd_name] | to_nice_yaml(indent=2) }}"
    dest: "{{ backupd_config }}"
    owner: root
    mode: "0600"
    # Through a file beside the real one: root refuses a config in the login user's temporary directory.
    validate: >-
      sh -c 'install -m 600 "$0" "$1" && /usr/local/bin/backupd -c "$1" check --config-only;
      code=$?; rm -f "$1"; exit $code' %s {{ backupd_config }}.new
  diff: false # It may hold secrets.
  register: backupd_written

- name: Look for new devices of {{ backupd_name }}
  ansible.builtin.command: /usr/local/bin/backupd -c {{ backupd_config }} status --json
  register: backupd_status
  changed_when: false
  when: backupd_claim_devices | bool # A value from -e or an INI inventory may be text.

- name: Claim the new devices of {{ backupd_name }}
  ansible.builtin.command: /usr/local/bin/backupd -c {{ backupd_config }} init --json
  register: backupd_claims
  when:
    - backupd_status is not skipped
    - >-
      (backupd_status.stdout | from_json).devices
      | rejectattr("presence", "eq", "present") | selectattr("backup_time", "none") | list | length > 0
  changed_when: >-
    'claimed' in (backupd_claims.stdout | default('{"devices": []}', true) | from_json).devices
    | map(attribute="result")

- name: Run {{ backupd_unit }}
  ansible.builtin.systemd:
    name: "{{ backupd_unit }}"
    enabled: true
    state: "{{ 'reloaded' if backupd_written is changed or backupd_claims is changed else 'started' }}"
