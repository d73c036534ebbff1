"""The `exposure` objective: avoidable loss, weighted by how long attackers wait."""
