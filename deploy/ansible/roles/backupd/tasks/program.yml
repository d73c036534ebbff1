# The source travels in temporary places, so only the installer can tell whether the host changed.
- name: Run the installer from a copy of the source
  block:
    - name: Pack the source
      ansible.builtin.shell:
        cmd: >-
          archive=$(mktemp) && echo "$archive" &&
          git archive --format=tar.gz --output="$archive" {{ backupd_revision | quote }}
          README.md pyproject.toml deploy policies scheduler systemd
        chdir: "{{ backupd_repository }}"
      delegate_to: localhost
      become: false
      register: backupd_archive
      changed_when: false

    - name: Make a place for it
      ansible.builtin.tempfile:
        state: directory
      register: backupd_copy
      changed_when: false

    - name: Unpack it
      ansible.builtin.unarchive:
        src: "{{ backupd_archive.stdout }}"
        dest: "{{ backupd_copy.path }}"
      changed_when: false

    - name: Run the installer
      ansible.builtin.command:
        argv: "{{ ['sh', 'deploy/install.sh'] + (['--remove'] if backupd_state == 'absent' else []) }}"
        chdir: "{{ backupd_copy.path }}"
      environment:
        PYTHON: "{{ backupd_python }}"
      register: backupd_installer
      changed_when: "'nothing changed' not in backupd_installer.stdout_lines"

  always:
    - name: Remove the copy
      ansible.builtin.file:
        path: "{{ backupd_copy.path }}"
        state: absent
      when: backupd_copy.path is defined
      changed_when: false

    - name: Remove the archive
      ansible.builtin.file:
        path: "{{ backupd_archive.stdout }}"
        state: absent
      delegate_to: localhost
      become: false
      when: backupd_archive.stdout | default("") | length > 0
      changed_when: false
