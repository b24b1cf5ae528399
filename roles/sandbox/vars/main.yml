---
sandbox_seed_from_rules:
  load_balancers:
    - provider: "{{ sandbox_provider }}"
      name: shop
      listeners:
        - {name: web, port: 443, protocol: https, rules: "{{ sandbox_rules }}"}
        - {name: plain, port: 80, protocol: http}

sandbox_starting_state: >-
  {{ sandbox_src | l7lb.cloud._read_sandbox_src(provider=sandbox_provider, pools=sandbox_pools, env=sandbox_env, variables=sandbox_variables)
     if sandbox_src != [] else sandbox_seed or sandbox_seed_from_rules }}

sandbox_fixed_arguments:
  - "{{ ansible_playbook_python }}"
  - "{{ role_path }}/files/sandbox.py"
  - --background
  - --seed=-
  - --port={{ sandbox_port }}
  - --lifetime={{ sandbox_lifetime }}

sandbox_tls_arguments: >-
  {{ (['--certificate=' ~ sandbox_certificate] if sandbox_certificate else [])
     + (['--key=' ~ sandbox_key] if sandbox_key else []) }}

sandbox_traffic_arguments: "{{ ['--traffic'] if sandbox_traffic | bool else [] }}"

sandbox_option_arguments: >-
  {{ sandbox_options.keys() | zip(sandbox_options.values() | map('to_json')) | map('join', '=')
     | map('regex_replace', '^', '--option=') | list }}
