---
argument_specs:
  main:
    short_description: Export, check, apply, compare or migrate rules files
    description:
      - Runs one step of an operator's routine on the controller. Relative paths start where the command is run.
      - Credentials come from O(forward_rules_connection), the environment, a profile, or C(module_defaults).
      - A variable that is set beats C(module_defaults), which beat the defaults that are stated here.
        Only O(forward_rules_purge), O(forward_rules_purge_scope), O(forward_rules_env) and O(forward_rules_variables)
        are never taken from C(module_defaults).
    version_added: 1.0.0
    author: l7lb.cloud contributors
    options:
      forward_rules_action:
        description:
          - V(export) writes a listener to a rules file, or a load balancer's listeners to a folder. In existing files, only what differs changes.
          - V(check) lints rules files and their C(expect), with no credentials, and fails on an error. It prints one line for each problem.
          - V(apply) plans every listener, saves a Markdown report, and applies exactly that plan with backups.
            It writes nothing if any listener's plan is refused, and stops at the first failure. In check mode it stops after the report.
          - V(rollback) takes back the last run of O(forward_rules_src), or O(forward_rules_run). In check mode it lists the runs.
          - V(history) lists the last 20 runs on a site's load balancers, or on one that is named, or shows O(forward_rules_run).
          - V(block) closes O(forward_rules_block) on every listener that serves its host, until V(unblock) puts back what was there.
          - V(drift) writes nothing, and fails if a listener differs from its files.
          - V(status) prints the trouble and then a tree of what serves. It writes nothing, and fails on a rule that cannot serve,
            a load balancer that cannot be read, or a certificate that is about to expire.
          - V(shift) moves requests from one pool to another in steps, and returns them all if the new pool or a check fails.
          - V(migrate) converts the listener for another provider, writes that to the rules file, and plans against the target.
            With no listener named, it moves all of the load balancer's listeners into a folder.
            It fails while a rule or a listener is impossible, and never writes to the source.
          - V(import_nginx) writes a folder of rules files and a report from an nginx configuration, with no credentials.
            It then fails if a location or a listener is impossible. It needs C(crossplane).
          - V(verify) tries what the collection assumes of a provider, under a throwaway listener on a spare load balancer,
            and writes a report. In check mode it only says what it would create.
        type: str
        required: true
        choices: [export, check, apply, drift, migrate, status, shift, rollback, history, block, unblock, import_nginx, verify]
      forward_rules_src:
        description:
          - A rules file, a folder of them, or a list of either. The files can be for several listeners, load balancers and providers.
          - V(export) and V(migrate) take one file or folder, and V(import_nginx) one folder.
          - Required, except for V(verify) and V(history), for V(status), V(block) and V(unblock) on a load balancer that is named,
            and for V(rollback) with O(forward_rules_run) or O(forward_rules_undo).
        type: raw
      forward_rules_provider:
        description: The service of files that name none. If it is set, the run covers only that service.
        type: str
        default: bmlb
        choices: [bmlb, clb, ucloud_alb]
      forward_rules_load_balancer:
        description: The load balancer's id or exact name, for files that name none. If it is set, the run covers only that load balancer.
        type: str
      forward_rules_listener:
        description: The listener's id, port or exact name, for files that name none. If it is set, the run covers only that listener.
        type: raw
      forward_rules_connection:
        description:
          - A mapping of the modules' connection options, such as C(region) and the keys. For several providers, a mapping from each one's name to its options.
          - If it has keys, a profile or a role, none of those nor a token is taken from C(module_defaults).
          - For V(migrate) it is the source's alone.
        type: raw
        version_added: 1.1.0
      forward_rules_env:
        description:
          - The name of the file in C(environments/) whose C(variables) and C(pools) count for the site. Required if the site has that folder.
          - Without it, V(check) covers every environment and V(history) lists the runs of all.
        type: str
        version_added: 2.0.0
      forward_rules_variables:
        description:
          - Values for C(${name}) in the files of the site. They beat the environment's. An unknown or empty one is an error, and C($${) escapes.
        type: dict
        version_added: 2.0.0
      forward_rules_pools:
        description: Named lists of backends. They beat the files' pools of the same names.
        type: dict
        version_added: 1.1.0
      forward_rules_owns:
        description: What a purge and V(drift) cover on each listener, as domains, or as C(domain) with C(under). Declaring a rule outside it is an error.
        type: list
        elements: raw
        version_added: 1.1.0
      forward_rules_ignore:
        description: Domains, or C(domain) with C(url), that no purge and no V(drift) touches.
        type: list
        elements: raw
        version_added: 1.1.0
      forward_rules_purge:
        description: Whether V(apply) deletes rules that the file does not declare.
        type: bool
        default: false
      forward_rules_purge_scope:
        description: Whether a purge covers the file's domains, or the whole listener.
        type: str
        default: domains
        choices: [domains, listener]
      forward_rules_max_purge:
        description: Refuse to purge more rules than this count, or percentage such as V(25%).
        type: raw
        default: 10
      forward_rules_access_log:
        description:
          - An access log to weigh each listener's plan with. The report then says what share of its requests moves.
          - A rollback, a drift check and a shift ignore it, and O(forward_rules_max_moved) too.
        type: str
        version_added: 1.1.0
      forward_rules_access_log_host:
        description: The host of the log's lines that name none, as in nginx's combined format.
        type: str
        version_added: 1.1.0
      forward_rules_access_log_format:
        description: The nginx C(log_format) string that wrote the log, or that whole directive.
        type: str
        version_added: 2.0.0
      forward_rules_max_moved:
        description: Refuse a plan that moves more than this percentage of a listener's requests in the log.
        type: raw
        version_added: 1.1.0
      forward_rules_min_serving:
        description: Refuse to take a rule below this many serving backends.
        type: int
        default: 1
      forward_rules_min_healthy:
        description:
          - How many of a rule's declared backends must serve before others leave it, as a count or a percentage such as V(50%).
          - By default every new backend must serve, and all declared ones or at least as many as leave.
        type: raw
        version_added: 1.1.0
      forward_rules_weights_file:
        description: A file of drained hosts' weights, which is read and kept up to date besides the store. Drains are kept without it.
        type: str
        version_added: 1.1.0
      forward_rules_keep_weights:
        description: Leave the weights of bound backends alone, and do not count them as drift.
        type: bool
        default: false
      forward_rules_strict:
        description: V(false) turns grammar and quota errors into warnings.
        type: bool
        default: true
      forward_rules_shift_from:
        description: For V(shift), the pool that has the requests. Every rule whose C(pool) is this or the other is shifted.
        type: str
        version_added: 1.1.0
      forward_rules_shift_to:
        description: For V(shift), the pool that gets them.
        type: str
        version_added: 1.1.0
      forward_rules_shift_steps:
        description: The new pool's share at each step, in percent. Steps below its live share are skipped.
        type: list
        elements: raw
        default: [5, 25, 50, 100]
        version_added: 1.1.0
      forward_rules_shift_pause:
        description: How many seconds the new pool must stay healthy after each step.
        type: int
        default: 60
        version_added: 1.1.0
      forward_rules_shift_checks:
        description: A file of your own tasks, which run after each pause with C(forward_rules_shift_percent) set. A failure ends the shift.
        type: str
        version_added: 1.1.0
      forward_rules_reason:
        description: Why this run is made. Its record has it, and so do the holds that it makes.
        type: str
        version_added: 2.0.0
      forward_rules_run:
        description: For V(rollback) and V(history), the id of a run, which results give as C(run_id).
        type: str
        version_added: 2.0.0
      forward_rules_block:
        description: For V(block) and V(unblock), a URL prefix such as V(shop.example.com/admin/). Its scheme and port do not count.
        type: str
        version_added: 2.0.0
      forward_rules_block_pool:
        description: For V(block), a pool that answers the blocked requests. Without one they are refused.
        type: str
        version_added: 2.0.0
      forward_rules_undo:
        description: For V(rollback), an undo file, or a list of those of one run, in place of a run in the store.
        type: raw
        version_added: 1.1.0
      forward_rules_force:
        description: For V(rollback), whether to overwrite the fields that someone has changed since the run.
        type: bool
        default: false
        version_added: 1.1.0
      forward_rules_drift_scope:
        description: Where an undeclared rule counts as drift, which without C(owns) is the whole listener. Set V(domains) on a listener that others use too.
          Rules outside every C(owns) are named, and count only if V(listener) is stated.
        type: str
        choices: [domains, listener]
      forward_rules_certificate_days:
        description: V(status) fails if a certificate has fewer days left than this.
        type: int
        default: 14
        version_added: 1.1.0
      forward_rules_expect_plan:
        description: The id of a plan that someone reviewed, which covers all listeners of the run. Another plan is refused.
        type: str
      forward_rules_report_file:
        description: Where the report goes. By default C(BALANCER-LISTENER.plan.md), or C(site.plan.md) for several listeners, beside the rules files.
          For V(drift) it ends in C(.drift.md). C(NAME.plan.json) is written beside it, for programs.
          For V(verify) it is C(ID.verify.md), after the load balancer's id.
        type: str
      forward_rules_backup_file:
        description: A file for the backup, besides the store's. An earlier one is kept.
          Undo files go to the same folder.
        type: str
      forward_rules_verify_confirm:
        description: The load balancer's name, repeated. Without it, V(verify) writes nothing.
        type: str
        version_added: 1.1.0
      forward_rules_verify_port:
        description: The port of the throwaway listener. By default the first free one from 18080.
        type: int
        version_added: 1.1.0
      forward_rules_verify_backend:
        description: A spare backend for the probes that bind one, as an instance id or an IP address with a port, such as C(10.0.0.5:8080).
        type: str
        version_added: 1.1.0
      forward_rules_verify_certificates:
        description: The ids of stored certificates, for the probes that read or bind one. UCloud needs three, and CLB one.
        type: list
        elements: str
        version_added: 1.1.0
      forward_rules_verify_keep_listener:
        description: Whether V(verify) may run on BMLB's API 2.0, which cannot delete the emptied listener. It may not unless this is true.
        type: bool
        version_added: 1.1.0
      forward_rules_log_file:
        description: A file that gets one JSON line for each write.
        type: str
      forward_rules_wait_timeout:
        description: Seconds to wait for health, a task or a busy load balancer. By default, the module's 300, or 30 for V(status).
        type: float
      forward_rules_target_provider:
        description: For V(migrate) and V(import_nginx), the service to move to.
        type: str
        default: clb
        choices: [bmlb, clb, ucloud_alb]
      forward_rules_target_load_balancer:
        description: For V(migrate), the load balancer to move to. Required there. V(import_nginx) writes it into the files.
        type: str
      forward_rules_target_listener:
        description: For V(migrate), the listener to move to. Required if the source is one listener.
        type: raw
      forward_rules_target_connection:
        description:
          - For V(migrate), the target's connection, in the form of O(forward_rules_connection).
          - If that is set, so must be this or O(forward_rules_target_profile). An empty mapping stands for the usual connection.
          - O(forward_rules_target_region) and O(forward_rules_target_profile) beat it.
        type: raw
        version_added: 1.1.0
      forward_rules_target_region:
        description: For V(migrate), the target's region, if it is not the usual one.
        type: str
      forward_rules_target_profile:
        description: For V(migrate), the profile with the target's keys, if they are not the usual ones. It beats keys in C(module_defaults).
        type: str
      forward_rules_target_backends:
        description: For V(migrate) and V(import_nginx), each old host's new id or address.
        type: dict
        default: {}
      forward_rules_allow:
        description: The risks that the run accepts, such as V(gap). Each refusal names its word.
        type: list
        elements: str
        version_added: 2.0.0
      forward_rules_max_rules:
        description: For V(check), the account's quota of rules for each CLB listener. A listener with more is then an error.
        type: int
        version_added: 2.0.0
      forward_rules_target_max_rules:
        description: For V(migrate), the target's quota of rules, if it has been raised.
        type: int
      forward_rules_target_default_domain:
        description:
          - For V(migrate) to CLB, the domain that gets the hosts which match no domain, or V(default.invalid) for none.
          - With several domains and no rule on V(_), nothing is applied until it is set.
          - For a whole load balancer it counts on each listener that has the domain, or is a mapping by port.
        type: raw
        version_added: 1.1.0
      forward_rules_target_certificates:
        description:
          - For V(migrate) of a whole load balancer, the certificates of its HTTPS listeners, each as C(cert_file) with C(key_file), or as the target's C(id).
          - A list for all of them, or a mapping from ports to lists. An HTTPS listener without one is refused.
          - For V(import_nginx), the same, in place of the files that nginx names.
        type: raw
        version_added: 1.1.0
      forward_rules_target_client_ca:
        description:
          - For V(migrate) of a whole load balancer, the CA of the listeners that have mutual TLS, as C(cert_file) or the target's C(id).
            V(false) ends it. Either can be given in a mapping by port.
          - Without it, such a listener is impossible.
        type: raw
        version_added: 1.1.0
      forward_rules_nginx_file:
        description: For V(import_nginx), the path of C(nginx.conf), one site's file or the output of C(nginx -T), on the controller. Required there.
        type: str
        version_added: 1.1.0
      forward_rules_nginx_prefix:
        description: For V(import_nginx), the folder in which nginx's relative paths start, if it is not the usual one.
        type: str
        version_added: 1.1.0
      forward_rules_nginx_root:
        description: For V(import_nginx), the folder that stands for C(/) in the absolute paths of a copied configuration.
        type: str
        version_added: 2.0.0
      forward_rules_nginx_fallback:
        description: For V(import_nginx), the backends that go on running this nginx. They get what a load balancer cannot do.
        type: raw
        version_added: 2.0.0
      forward_rules_migrate_apply:
        description: Whether V(migrate) applies its plan.
        type: bool
        default: false
    examples: |
      - name: Apply a rules file
        ansible.builtin.include_role:
          name: l7lb.cloud.forward_rules
        vars:
          forward_rules_action: apply
          forward_rules_load_balancer: shop
          forward_rules_listener: 443
          forward_rules_src: shop.yml
