---
- name: Read the rules
  l7lb.cloud._role_step: # noqa: fqcn[canonical]
    _step: read
  register: forward_rules_info

- name: Write the rules files, and keep any earlier ones beside them
  l7lb.cloud._role_step: # noqa: fqcn[canonical]
    _step: write
    results:
      info: forward_rules_info
