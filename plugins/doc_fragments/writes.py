# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documents the options of the modules that write: those of all, and those of each kind of module."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  expect_plan:
    description: The RV(plan_id) of a check run that someone reviewed. Another plan is refused; an empty plan succeeds.
    type: str
  allow:
    description:
      - The risks that this run accepts. Each is refused without its word, and the refusal gives the safe way out first.
      - The result lists what was accepted, under C(allowed).
      - With V(unserved), requests that are answered today end up with no answer.
      - With V(gap), requests fail for some seconds on the way.
      - With V(exposed), requests get past a closed rule or a client certificate.
      - With V(unchecked), a shift has neither a health check nor checks of your own.
      - With V(certificate), a certificate is bound that lacks a name which is served, or that is earlier than the one it replaces.
      - With V(held), a drain, a shift or a block is overridden, which ends it; or a weight of 0 is raised that the store cannot explain.
      - With V(foreign), a listener is written to that a controller of Tencent Kubernetes Engine owns.
      - With V(grammar), a value is outside the grammar that the vendor documents.
      - With V(quota), a quota that the vendor documents is exceeded.
    type: list
    elements: str
    choices: [unserved, gap, exposed, unchecked, certificate, held, foreign, grammar, quota]
    default: []
    version_added: 2.0.0
  reason:
    description: Why this change is made. The run's record has it, and so do the holds that it makes.
    type: str
    version_added: 2.0.0
  backup_file:
    description:
      - Before the first write, save each listener that changes here, as a JSON rules file. Nothing is saved in check mode.
      - A rollback does not need it, since the O(store) has a record of every run.
      - An existing file is kept, and the backup gets a numbered name beside it.
      - A folder, a device, a pipe or a path that cannot be written is refused before any change, in check mode too.
    type: path
  log_file:
    description:
      - Append one JSON line for each write to this file, as soon as its outcome is known. It may be a device or a pipe.
      - A path that cannot be written is refused before any change, in check mode too.
    type: path
attributes:
  check_mode:
    description: Reads the listener, and returns the plan that a real run would carry out. A read-only key is enough.
    support: full
  diff_mode:
    description: Shows the rules that change, and only what changes in them.
    support: full
  idempotent:
    description: A second run with the same options writes nothing.
    support: full
"""

    BACKEND = r"""
options:
  load_balancer:
    required: true
  state:
    description:
      - V(present) binds the host, and needs either O(like), or O(listener), O(domain) and O(port). If there is no such rule the task fails,
        but check mode reports a change with a warning, since an earlier task may create the rule.
      - V(absent) unbinds it, V(drained) stops new requests to it, and V(serving) undoes a drain.
        These three cover the whole load balancer by default, and touch only the rules where the host is bound.
      - With V(absent), a O(domain) or O(url) that no rule has changes nothing, with a warning if the host is bound in other rules.
    type: str
    required: true
    choices: [present, absent, drained, serving]
  instance_id:
    description: The host's id. Give this or O(ip).
    type: str
  ip:
    description: The host's address. It also finds a host that is bound by its id.
    type: str
  like:
    description:
      - With O(state=present), the id or address of another host. This host is bound wherever that one is, at its ports and weights,
        and is unbound nowhere. O(listener), O(domain), O(url) and O(port) narrow what is copied, and O(weight) beats the copied weights.
      - If that host is drained, this one serves, with the weights from before the drain. If this host is drained, it stays so,
        and gets the weights when it is restored.
      - If that host is bound in none of the selected rules, the task fails. It only warns if this host is bound there, as after a replacement.
    type: str
    version_added: 1.1.0
  port:
    description: Only this port of the host.
    type: int
  domain:
    description: Only the rules of this domain.
    type: str
  url:
    description:
      - Only the rules with this url.
      - On Tencent, O(state=present) without it skips the empty rules of a domain that serves, since they may be closed on purpose.
    type: str
  weight:
    description:
      - With O(state=present) or O(state=serving), the weight to have in every selected rule. It beats a saved weight.
      - If omitted, a bound host keeps its weight, and a drained one gets its saved weight.
    type: int
  min_serving:
    description:
      - Refuse to take any rule below this many serving backends, or lower if it is below already. V(0) allows emptying a rule.
      - A backend serves when it has weight, is enabled, and is healthy or unchecked.
    type: int
    default: 1
  require_bound:
    description:
      - With O(state=drained) or O(state=serving), fail if the host, or its O(port), is bound in none of the selected rules.
        For these two it is V(true) unless it is given.
      - With O(state=absent), fail if the host is bound in none of them, or no rule has the given O(domain) and O(url).
      - With O(like), fail if that host is bound in none of the selected rules, even if this one is.
    type: bool
    version_added: 1.1.0
  wait_healthy:
    description:
      - With O(state=present) or O(state=serving), wait until the host is healthy in every selected rule, even if nothing changed,
        and fail after O(wait_timeout). Where the check is off, the module warns and does not wait.
    type: bool
    default: false
  weights_file:
    description:
      - A file in which a drain saves the host's weights, besides the store. Hosts, forks and load balancers can share one.
      - It must be a regular file. Check mode refuses one that a real run could not write.
    type: path
  strict:
    description: V(false) turns quota errors into warnings.
    type: bool
    default: true
"""

    LISTENER = r"""
options:
  load_balancer:
    required: true
  port:
    description: The port, by which the listener is known.
    type: int
    required: true
  state:
    description: Whether the listener should exist. V(present) if not given.
    type: str
    choices: [present, absent]
  force:
    description: With O(state=absent), also delete its rules, and the redirects to it. Otherwise a listener that has any is refused.
    type: bool
  protocol:
    description:
      - It is needed to create a listener, unless O(certificates) is given, which means V(https).
      - A listener with another protocol is refused, and never deleted and created anew.
    type: str
    choices: [http, https]
  certificates:
    description:
      - The server's certificates. Each is compared with its chain, uploaded only if the service does not have it, bound, and read back.
        So a renewal is the same task again. Mutual TLS stays as it is, and old certificates are reported and never deleted.
      - Before any write, the key must fit, the chain must be in order, the certificate must be valid now, and it must cover
        every domain that the one that it replaces serves on this listener.
      - Files need the C(cryptography) library where the task runs.
    type: list
    elements: dict
    suboptions:
      cert_file:
        description: A PEM file with the chain, the server's certificate first, and perhaps the key. Give one of this, C(cert) and C(id).
        type: path
      cert:
        description: The same as text.
        type: str
      key_file:
        description: A PEM file with the private key, without a passphrase. Only an upload needs it.
        type: path
      key:
        description: The same as text.
        type: str
      id:
        description: The id of a certificate that the service has.
        type: str
  purge_certificates:
    description: V(true) unbinds the certificates that O(certificates) does not give. With SNI, a domain that none of them covers keeps its own.
    type: bool
    version_added: 2.0.0
  client_ca:
    description:
      - For mutual TLS, the CA that clients' certificates must come from, as a mapping with one of C(cert_file), C(cert) and C(id).
      - V(false) ends mutual TLS. UCloud has none.
    type: raw
  strict:
    description: V(false) only warns of a name that the vendor's grammar forbids.
    type: bool
    default: true
notes:
  - A setting that is omitted or null is left as it is.
  - File options are paths on the host where the module runs. A private key appears in no result, diff, log or error.
"""

    RULES = r"""
options:
  min_serving:
    description:
      - Refuse to take a rule below this many serving backends, or lower if it is below already. V(0) allows emptying a rule.
      - A backend serves when it has weight, is enabled, and is healthy or unchecked. Deleting a rule is not subject to this.
      - A backend of unknown health counts as a loss when it leaves, and never as a replacement.
      - V(0) also accepts the risk V(unserved), as O(allow) does.
    type: int
    default: 1
  min_healthy:
    description:
      - How many of a rule's declared backends must serve before others leave it, as a count or a percentage such as V(50%).
      - If omitted, every new backend must serve, and all declared ones or at least as many as leave. New backends that never do
        are unbound again. With this option they stay bound, and are warned of.
    type: raw
    version_added: 1.1.0
  weights_file:
    description: A file of drained hosts' weights, which is read and kept up to date besides the O(store). Drains are kept without it.
    type: path
    version_added: 1.1.0
  undo_file:
    description:
      - Before the first write, save here a copy of the run's record. To take the run back, give that file as C(src) to the
        C(_forward_rule) module. It is right after a run that failed or was killed, too.
      - An existing file is kept, and the new one gets a numbered name. Nothing is saved in check mode, or if nothing changes.
    type: path
    version_added: 1.1.0
  keep_weights:
    description: Apply declared weights only when binding, so that a sync leaves weights alone that were set by hand. A drain does not need this.
    type: bool
    default: false
  expect:
    description:
      - Requests, each with the rule that must serve it once the plan is applied.
      - One that fails, or cannot be decided, stops the run before the first write.
    type: list
    elements: dict
    suboptions:
      request:
        description: A URL. Each entry has either this or C(prefix).
        type: str
      prefix:
        description:
          - A URL that stands for every request to its host whose path starts with its path. End it with a slash to mean a folder.
          - It is proven for all of them, and a failure names one that goes elsewhere.
        type: str
        version_added: 1.1.0
      unserved:
        description: V(true) says that no rule may serve it, in place of C(domain) and C(url).
        type: bool
        version_added: 1.1.0
      domain:
        description: The domain of the rule that must serve it.
        type: str
      url:
        description: The url of that rule.
        type: str
  access_log:
    description:
      - An access log to weigh the plan with. Each of the C(moves) gets its C(hits), and the result gets C(moved_share).
      - It is CLB's text, JSON lines, a JSON array, CSV with a header, or nginx's combined format, and may be gzipped or a C(.tar.gz).
      - Lines that name another port or load balancer are left out, and unreadable ones are counted. A log with no readable line is an error.
    type: path
    version_added: 1.1.0
  access_log_host:
    description: The host of the lines of O(access_log) that name none, as in nginx's combined format.
    type: str
    version_added: 1.1.0
  access_log_format:
    description: The nginx C(log_format) string that wrote O(access_log), or that whole directive.
    type: str
    version_added: 2.0.0
  max_moved:
    description:
      - Refuse a plan that sends more than this percentage of the requests in O(access_log) to another rule, or to none.
      - Requests that may or may not move count as moved, and so do lines that cannot be read.
      - If the log breaks off, or has no request for the listener, any change of routes is refused.
    type: raw
    version_added: 1.1.0
  batch_size:
    description:
      - How many rules one write carries, where the API takes several.
      - When a batch is refused or half applied, the module reads again and goes on with one rule a call.
    type: int
    default: 50
  strict:
    description:
      - V(false) turns grammar and quota errors into warnings, for where the service accepts more than its documentation says.
      - Ranges and control characters are always checked.
    type: bool
    default: true
notes:
  - A setting that is omitted or null is left as it is. V(false) and V(0) are values.
  - File options are paths on the host where the module runs.
  - In an ad-hoc command, give C(-a) as one JSON object if it has backends or backslashes.
"""

    # The _forward_rule modules have these besides RULES.
    RULE_LISTS = r"""
options:
  state:
    description: Whether the rule should exist. Beside O(rules) or O(src), the default for each rule. V(present) if not given.
    type: str
    choices: [present, absent]
  rules:
    description:
      - Several rules, each with the keys O(domain), O(url), O(state) and any settings.
      - Settings given at the top of the task are the defaults for each rule.
      - Give exactly one of O(rules), O(src), and O(domain) with O(url).
    type: list
    elements: dict
  src:
    description:
      - A YAML or JSON rules file, a folder of them, or a list of either. The task takes the files of its listener, and the pools of all.
      - A file holds a list of rules, or a mapping with C(rules) and optional C(defaults), C(expect), C(pools), C(owns) and C(ignore).
      - A file's C(load_balancer) and C(listener) fill in for O(load_balancer) and O(listener), which are required otherwise.
      - A file's C(region) beats O(region), which then only picks among balancers of one name.
      - A rule's own value beats the file's C(defaults), which beat the task's. Files are not templated.
      - It may also be an O(undo_file), whose run is then taken back.
        O(purge), O(keep_weights), O(access_log), O(max_moved) and the task's settings then have no effect.
    type: raw
  env:
    description:
      - The name of the file in C(environments/) whose C(variables) and C(pools) count for O(src). Required if the site has that folder.
    type: str
    version_added: 2.0.0
  variables:
    description:
      - Values for C(${name}) in the files of O(src). They beat the environment's. An unknown or empty one is an error, and C($${) escapes.
    type: dict
    version_added: 2.0.0
  force:
    description:
      - With an undo file as O(src), overwrite the fields that someone has changed since its run. Otherwise they are refused by name.
      - It lifts no other guard.
    type: bool
    version_added: 1.1.0
  closed:
    description:
      - V(true) makes the rule refuse its requests on purpose. It then has no backends on Tencent, and answers 403 on UCloud.
      - It may take requests that are answered today. Another rule may take requests from it only by lying wholly inside it.
    type: bool
    version_added: 2.0.0
  purge_backends:
    description:
      - V(false) leaves bound the backends that a rule does not declare, as an autoscaler needs. Unless it is set, they are unbound.
      - They are then no drift, and no part of the plan's id. A closed rule keeps none.
    type: bool
    version_added: 2.0.0
  domains:
    description: In place of O(domain), the same rule on each of these.
    type: list
    elements: str
    version_added: 1.1.0
  pools:
    description: Named lists of backends, for O(pool) and O(split). They beat the files' pools of the same names.
    type: dict
    version_added: 1.1.0
  pool:
    description: In place of O(backends), the name of a pool.
    type: str
    version_added: 1.1.0
  split:
    description:
      - In place of O(backends), each pool's share of the requests in percent, whatever the pools' sizes. A pool with V(0) is not bound.
      - Weights come within one point of the shares, or the task is refused with the nearest. Live weights that already do are left alone.
    type: dict
    version_added: 1.1.0
  shift:
    description:
      - Gives every rule whose O(pool) is one of two pools a O(split) between them, whatever O(keep_weights) says.
      - No write on the way gives O(shift.to) more than the larger of its old and new shares, give or take a point.
      - A drained backend stays drained, and the others of its pool take the pool's share.
      - Raising the share of O(shift.to) in a rule with no health check is refused, unless O(allow) has V(unchecked).
    type: dict
    version_added: 1.1.0
    suboptions:
      from:
        description: The pool that gets the rest of the requests.
        type: str
        required: true
      to:
        description: The pool that gets O(shift.percent) of them.
        type: str
        required: true
      percent:
        description: From V(0) to V(100). A pool with no share is unbound, except for backends that are drained to weight 0.
        type: raw
        required: true
      nothing_else:
        description: Change only the backends of those rules, and leave any other difference from what is declared.
        type: bool
  owns:
    description:
      - What O(purge) covers, in place of O(purge_scope) and of the files' C(owns). Declaring a rule outside it is an error.
      - Each entry is a domain, or a mapping of C(domain) with C(under) (a path, and all below it) or C(url) (one rule).
    type: list
    elements: raw
    version_added: 1.1.0
  ignore:
    description: What no purge touches, besides the files' C(ignore). The entries are like those of O(owns).
    type: list
    elements: raw
    version_added: 1.1.0
  purge:
    description: Delete the rules that are not declared. Needs O(rules) or O(src), with at least one present rule or with O(owns).
    type: bool
    default: false
  purge_scope:
    description: Whether O(purge) covers only the domains of the present rules, or the whole listener.
    type: str
    choices: [domains, listener]
    default: domains
  max_purge:
    description: Refuse to purge more rules than this. A percentage, such as V(25%), is of the live rules that the purge covers.
    type: raw
    default: 10
"""
