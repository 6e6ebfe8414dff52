"""DNS as hosts files, and Services and ingress NetworkPolicies as nftables rules in each pod's namespace."""

import socket
from itertools import product
from weakref import WeakKeyDictionary

from api import NODE_ADDRESS, STATE, api, sh

RULES_IN_FORCE = WeakKeyDictionary()


def update(pods):
    services = api("/api/v1/services")["items"]
    policies = api("/apis/networking.k8s.io/v1/networkpolicies")["items"]
    namespaces = {item["metadata"]["name"]: item["metadata"]["labels"] for item in api("/api/v1/namespaces")["items"]}
    for namespace in {pod.namespace for pod in pods}:
        write_hosts(namespace, pods, services)
    forward = list(forwarding(services, api("/apis/discovery.k8s.io/v1/endpointslices")["items"]))
    for pod in (pod for pod in pods if pod.phase in ("Pending", "Running")):
        chains = {
            "services": ["type nat hook output priority -100", *forward],
            "unready": ["type filter hook output priority 0", "ip daddr 10.96.0.0/16 reject"],
            "policies": ["type filter hook input priority 0", *ingress(pod, pods, policies, namespaces)],
        }
        text = "".join(f"chain {name} {{ {'; '.join(rules)}; }}\n" for name, rules in chains.items())
        if RULES_IN_FORCE.get(pod) != text:
            table = f"table ip node\ndelete table ip node\ntable ip node {{\n{text}}}\n"
            sh(f"nsenter --net=/run/netns/{pod.net} nft -f -", table)
            RULES_IN_FORCE[pod] = text


def write_hosts(here, pods, services):
    lines = [f"127.0.0.1 localhost {socket.gethostname()}"]
    for service in services:
        name, namespace = service["metadata"]["name"], service["metadata"]["namespace"]
        names = [f"{name}.{namespace}{end}" for end in (".svc.cluster.local", ".svc", "")]
        lines.append(" ".join([service["spec"]["clusterIP"], *names, *[name] * (namespace == here)]))
    lines += [f"{pod.ip} {pod.name[:63]}" for pod in pods if pod.namespace == here]
    path, text = STATE / f"hosts.{here}", "\n".join(lines) + "\n"
    path.touch()
    if path.read_text() != text:
        with path.open("r+") as file:  # in place, as it is mounted, and never empty
            file.write(text)
            file.truncate()


def forwarding(services, slices):
    for service, part in product(services, slices):
        meta, spec = service["metadata"], service["spec"]
        owner = part["metadata"]["namespace"], part["metadata"]["labels"]["kubernetes.io/service-name"]
        if owner != (meta["namespace"], meta["name"]):
            continue
        for port, target, endpoint in product(spec["ports"], part["ports"] or [], part["endpoints"] or []):
            if port.get("name", "") == target["name"] and endpoint["conditions"]["ready"]:
                destination = f"{endpoint['addresses'][0]}:{target['port']}"
                yield f"ip daddr {spec['clusterIP']} tcp dport {port['port']} dnat to {destination}"


def ingress(pod, pods, policies, namespaces):
    """As with real plugins, the node itself is always admitted."""

    def is_peer(peer, other):
        if "namespaceSelector" in peer:
            near = selects(peer["namespaceSelector"], namespaces[other.namespace])
        else:
            near = other.namespace == pod.namespace
        return near and selects(peer.get("podSelector", {}), other.labels)

    own = [item["spec"] for item in policies if item["metadata"]["namespace"] == pod.namespace]
    own = [spec for spec in own if selects(spec.get("podSelector", {}), pod.labels)]
    rules = ["ct state established,related accept", "iif lo accept", f"ip saddr {NODE_ADDRESS} accept"]
    for rule, other in product([rule for spec in own for rule in spec.get("ingress", [])], pods):
        if "from" not in rule or any(is_peer(peer, other) for peer in rule["from"]):
            ports = [f"tcp dport {port['port']}" for port in rule.get("ports", [])] or [""]
            rules += [f"ip saddr {other.ip} {port} accept" for port in ports]
    # Plugins drop what they do not admit. To be refused instead spares a test the wait.
    return [*rules, "meta l4proto tcp reject with tcp reset", "drop"] if own else []


def selects(selector, labels):
    tests = {
        "In": lambda test: labels.get(test["key"]) in test["values"],
        "NotIn": lambda test: labels.get(test["key"]) not in test["values"],
        "Exists": lambda test: test["key"] in labels,
        "DoesNotExist": lambda test: test["key"] not in labels,
    }
    expressions = (tests[test["operator"]](test) for test in selector.get("matchExpressions", []))
    return selector.get("matchLabels", {}).items() <= labels.items() and all(expressions)
