- name: Check the variables
  ansible.builtin.assert:
    that:
      - backupd_state in ["present", "absent"]
      - backupd_claim_devices | string | lower in ["true", "false", "yes", "no", "on", "off", "1", "0"]
      - backupd_jobs is mapping
      - backupd_jobs | reject("match", "[A-Za-z0-9][A-Za-z0-9_.-]*$") | list == []
    fail_msg: >-
      backupd_state is present or absent; backupd_claim_devices is true or false;
      backupd_jobs maps names (letters, digits, _ . -) to configs
    quiet: true

- name: Install system packages
  ansible.builtin.package:
    name: "{{ backupd_packages }}"
  when: backupd_state == "present" and backupd_packages | length > 0

- name: Install, upgrade or remove the program
  ansible.builtin.include_tasks: program.yml
  when: not ansible_check_mode
  tags: backupd_program

- name: Set up each job
  ansible.builtin.include_tasks: job.yml
  loop: "{{ backupd_jobs | list }}"
  loop_control:
    loop_var: backupd_name
  vars:
    backupd_config: /etc/backupd/{{ backupd_name }}.yaml
    backupd_unit: "{{ 'backupd' if backupd_name == 'backupd' else 'backupd@' ~ backupd_name }}.service"
  when: backupd_state == "present"
