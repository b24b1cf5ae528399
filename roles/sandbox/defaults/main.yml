---
sandbox_state: started
sandbox_seed: {}
sandbox_rules: []
sandbox_src: []
sandbox_env: ""
sandbox_variables: {}
sandbox_pools: {}
sandbox_provider: bmlb
sandbox_options: {}
sandbox_certificate: ""
sandbox_key: ""
sandbox_traffic: false
sandbox_port: 0
sandbox_lifetime: 3600
