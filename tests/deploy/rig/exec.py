"""exec.py NAMESPACE POD COMMAND... stands in for `kubectl exec`, whose streams the node does not speak."""

import os
import sys

import psutil
from api import STATE

namespace, pod, *command = sys.argv[1:]
(first,) = psutil.Process(int((STATE / f"{namespace}.{pod}.pid").read_text())).children()
user = [f"--setuid={first.uids().real}", f"--setgid={first.gids().real}"]
os.execvpe("nsenter", ["nsenter", f"--target={first.pid}", "--all", "--root", "--wd", *user, *command], first.environ())
