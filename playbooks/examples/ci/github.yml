---
# Save this as .github/workflows/l7lb.yml, and review.py as ci/review.py. The manual's page on CI lists what it needs.
name: Load balancer
"on":
  pull_request:
    paths: [site/**]
  push:
    branches: [main]
    paths: [site/**]
  schedule:
    - cron: 17 3 * * *
  workflow_dispatch:
    inputs:
      environment:
        description: The environment of the run to take back
        type: choice
        options: [staging, production]
      run_id:
        description: The run to take back, as the playbook history lists it
        required: true

permissions: {}
env:
  L7LB_STORE: origin
  L7LB_COLLECTION: ${{ vars.L7LB_COLLECTION }}
  TENCENTCLOUD_REGION: ${{ vars.TENCENTCLOUD_REGION }}
  TENCENTCLOUD_SECRET_ID: ${{ secrets.READ_SECRET_ID }}
  TENCENTCLOUD_SECRET_KEY: ${{ secrets.READ_SECRET_KEY }}

jobs:
  plan:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    permissions: { contents: read, pull-requests: write }
    strategy:
      fail-fast: false
      matrix:
        environment: [staging, production]
    env:
      SITE_ENV: ${{ matrix.environment }}
    steps:
      - uses: actions/checkout@v4
      - name: Install
        run: pip install ansible-core requests && ansible-galaxy collection install "$L7LB_COLLECTION"
      - name: Check and plan
        run: |
          ansible-playbook l7lb.cloud.check -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV"
          ansible-playbook l7lb.cloud.apply -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV" \
            -e forward_rules_purge=true -e forward_rules_report_file=review.plan.md --check
      - name: Keep the comment up to date
        if: ${{ !cancelled() }}
        env:
          REVIEW_TOKEN: ${{ github.token }}
          REVIEW_NUMBER: ${{ github.event.number }}
        run: python ci/review.py post "$SITE_ENV" review.plan.md

  apply:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    permissions: { contents: write, pull-requests: read }
    strategy:
      max-parallel: 1
      matrix:
        environment: [staging, production]
    environment: ${{ matrix.environment }}
    env:
      SITE_ENV: ${{ matrix.environment }}
    steps:
      - uses: actions/checkout@v4
      - name: Install
        run: pip install ansible-core requests && ansible-galaxy collection install "$L7LB_COLLECTION"
      - name: Apply the plan that was reviewed
        env:
          REVIEW_TOKEN: ${{ github.token }}
          TENCENTCLOUD_SECRET_ID: ${{ secrets.WRITE_SECRET_ID }}
          TENCENTCLOUD_SECRET_KEY: ${{ secrets.WRITE_SECRET_KEY }}
        run: |
          plan=$(python ci/review.py plan-id "$SITE_ENV")
          ansible-playbook l7lb.cloud.apply -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV" \
            -e forward_rules_purge=true -e "forward_rules_expect_plan=$plan"

  drift:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    permissions: { contents: read }
    strategy:
      fail-fast: false
      matrix:
        environment: [staging, production]
    env:
      SITE_ENV: ${{ matrix.environment }}
    steps:
      - uses: actions/checkout@v4
      - name: Install
        run: pip install ansible-core requests && ansible-galaxy collection install "$L7LB_COLLECTION"
      - name: Compare
        run: ansible-playbook l7lb.cloud.drift -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV"

  rollback:
    if: github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    permissions: { contents: write }
    environment: ${{ inputs.environment }}
    env:
      SITE_ENV: ${{ inputs.environment }}
      RUN_ID: ${{ inputs.run_id }}
    steps:
      - uses: actions/checkout@v4
      - name: Install
        run: pip install ansible-core requests && ansible-galaxy collection install "$L7LB_COLLECTION"
      - name: Take the run back
        env:
          TENCENTCLOUD_SECRET_ID: ${{ secrets.WRITE_SECRET_ID }}
          TENCENTCLOUD_SECRET_KEY: ${{ secrets.WRITE_SECRET_KEY }}
        # Ansible would take the text of -e as a template, and that of a lookup as text.
        run: |
          ansible-playbook l7lb.cloud.rollback -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV" \
            -e "forward_rules_run={{ lookup('env', 'RUN_ID') }}"
