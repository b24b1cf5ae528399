# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documents the options that the filters which read rules share."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  _input:
    description:
      - A list of rules, a mapping with C(rules) as in a rules file, or the path of a rules file on the controller.
      - It may also be the path of a folder of rules files, or a list of files and folders, as the modules take in C(src).
      - A relative path starts where the command is run.
      - A value that is C(omit) counts as left out, as it does for a module.
    type: raw
    required: true
  pools:
    description: Named lists of backends for the rules' C(pool) and C(split). They win over the files' pools of the same names.
    type: dict
    version_added: 1.1.0
  env:
    description:
      - The name of the file in C(environments/) whose C(variables) and C(pools) count for the input. Required if the site has that folder.
    type: str
    version_added: 2.0.0
  variables:
    description:
      - Values for C(${name}) in the files of the input. They beat the environment's. An unknown or empty one is an error, and C($${) escapes.
    type: dict
    version_added: 2.0.0
"""

    PROVIDER = r"""
options:
  provider:
    description:
      - The service whose rules they are.
      - If it is omitted, the files' own C(provider) counts. The default is for rules that name none.
    type: str
    choices: [bmlb, clb, ucloud_alb]
    default: bmlb
"""

    ONE_LISTENER = r"""
options:
  load_balancer:
    description: Where the files are for several load balancers, the one to take, written as in the files.
    type: str
    version_added: 1.1.0
  listener:
    description:
      - Where the files are for several listeners, the one to take.
      - Write it as the files do. Offline, nothing tells that an id, a port and a name mean the same listener.
    type: str
    version_added: 1.1.0
"""
