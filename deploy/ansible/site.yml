# ansible-playbook -i inventory.yml site.yml
- name: Back up every host
  hosts: backupd
  become: true
  roles: [backupd]
