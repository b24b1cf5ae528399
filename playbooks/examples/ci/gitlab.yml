---
# Save this as .gitlab-ci.yml, and review.py as ci/review.py. The manual's page on CI lists what it needs.
default:
  image: python:3.12
  before_script:
    - pip install ansible-core requests && ansible-galaxy collection install "$L7LB_COLLECTION"

variables:
  L7LB_STORE: origin
  TENCENTCLOUD_SECRET_ID: $READ_SECRET_ID
  TENCENTCLOUD_SECRET_KEY: $READ_SECRET_KEY

.each_environment: &each_environment
  parallel:
    matrix:
      - SITE_ENV: [staging, production]

.writes: &writes
  environment: $SITE_ENV
  variables:
    # A job's own token cannot push.
    L7LB_STORE: git+https://oauth2:$STORE_TOKEN@$CI_SERVER_HOST/$CI_PROJECT_PATH.git
    TENCENTCLOUD_SECRET_ID: $WRITE_SECRET_ID
    TENCENTCLOUD_SECRET_KEY: $WRITE_SECRET_KEY

plan:
  <<: *each_environment
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
      changes: [site/**/*]
  script:
    - ansible-playbook l7lb.cloud.check -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV"
    - >-
      ansible-playbook l7lb.cloud.apply -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV"
      -e forward_rules_purge=true -e forward_rules_report_file=review.plan.md --check
  after_script:
    - REVIEW_NUMBER=$CI_MERGE_REQUEST_IID python ci/review.py post "$SITE_ENV" review.plan.md

apply:
  <<: [*each_environment, *writes]
  rules:
    - if: $CI_PIPELINE_SOURCE == "push" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      changes: [site/**/*]
  script:
    - plan=$(python ci/review.py plan-id "$SITE_ENV")
    - >-
      ansible-playbook l7lb.cloud.apply -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV"
      -e forward_rules_purge=true -e "forward_rules_expect_plan=$plan"

drift:
  <<: *each_environment
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  script:
    - ansible-playbook l7lb.cloud.drift -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV"

# Start a pipeline by hand, with the variables SITE_ENV and RUN_ID.
rollback:
  <<: *writes
  rules:
    - if: $CI_PIPELINE_SOURCE == "web" && $RUN_ID
  script:
    # Ansible would take the text of -e as a template, and that of a lookup as text.
    - >-
      ansible-playbook l7lb.cloud.rollback -e forward_rules_src=site/ -e "forward_rules_env=$SITE_ENV"
      -e "forward_rules_run={{ lookup('env', 'RUN_ID') }}"
