"""The schema of every kind that Pointsman reads, and a small valid object of each to start from."""

import json
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
NGINX = "nginx.ingress.kubernetes.io/"
TRAEFIK = "traefik.ingress.kubernetes.io/"
OURS = "pointsman.dev/v1alpha1"
GATEWAY_API = "gateway.networking.k8s.io/v1"

# The names behind the wildcards of the manual's table, from the two controllers' own manuals.
MORE_ANNOTATIONS = {
    NGINX: """cors-allow-origin cors-allow-methods cors-allow-headers cors-expose-headers cors-allow-credentials
        cors-max-age canary-weight canary-weight-total canary-by-header canary-by-header-value
        canary-by-header-pattern canary-by-cookie mirror-target""",
    TRAEFIK: """service.serversscheme service.serverstransport service.passhostheader service.nativelb
        service.nodeportlb service.middlewares service.sticky.cookie service.sticky.cookie.name
        service.sticky.cookie.secure service.sticky.cookie.samesite service.sticky.cookie.httponly
        service.sticky.cookie.maxage service.sticky.cookie.path""",
}


@dataclass
class Kind:
    version: str
    name: str
    # Of the object, without its apiVersion, kind and name.
    schema: dict
    example: dict
    is_namespaced: bool = True
    weight: int = 2


def shape(example):
    """A schema from a short form: a tuple lists the choices, and the key `*` makes a map."""
    if isinstance(example, tuple):
        return {"enum": list(example)}
    if isinstance(example, list):
        return {"type": "array", "items": shape(example[0])}
    if isinstance(example, dict) and "*" in example:
        return {"type": "object", "additionalProperties": shape(example["*"])}
    if isinstance(example, dict):
        return {"type": "object", "properties": {key: shape(it) for key, it in example.items()}}
    return {"type": {str: "string", int: "integer", bool: "boolean"}[example]}


def fields(strings="", **others):
    return {**dict.fromkeys(strings.split(), str), **others}


def part(name):
    command = [ROOT / "scripts/install-rig", "--which", name]
    return Path(subprocess.check_output(command, text=True).strip())


def read_crds(files):
    """Each kind's schema of its spec. kubectl only turns the YAML into JSON."""
    command = [part("kubectl"), "annotate", "--local", "--output=json", "read=yes"]
    command += [f"--filename={file}" for file in files]
    text = subprocess.check_output(command, text=True, env={"KUBECONFIG": os.devnull})
    specs = {}
    while text := text.lstrip():
        crd, end = json.JSONDecoder().raw_decode(text)
        text = text[end:]
        schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
        specs[crd["spec"]["names"]["kind"]] = schema["properties"]["spec"]
    return specs


def annotations(prefix):
    """The manual's names, and each start of a name that ends at one of its dots."""
    manual = (ROOT / "docs/reference/annotations.md").read_text()
    names = re.findall(rf"`{prefix.split('.')[0]}/([a-z.-]+)`", manual) + MORE_ANNOTATIONS[prefix].split()
    starts = {name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)}
    return [prefix + name for name in sorted(starts)]


def json_schema(depth):
    own = fields("pattern $ref", type=("object", "string", "array"), enum=[str], required=[str], maxLength=int)
    own.update(uniqueItems=bool, unevaluatedProperties=bool)
    if depth > 0:
        inner = json_schema(depth - 1)
        own.update({name: {"*": inner} for name in ["properties", "patternProperties", "$defs"]})
        own.update({"items": inner, "not": inner, "allOf": [inner], "oneOf": [inner]})
    return own


def fill_free_forms(specs):
    """What the CRDs leave open: plugins' names, configs and schemas."""
    builtins = "required-headers ip-allowlist basic-auth jwt forward-auth request-id bearer apikey"
    config = fields("url jwksUrl header v", names=[str], cidrs=[str], secretRef=fields("name key"))
    config.update(setHeaders={"*": str}, requiredClaims={"*": [str]}, values=[{"*": [int]}])
    binding = shape({"ref": (*builtins.split(), "web", "web", "n§"), "config": config})["properties"]
    for kind in ["Route", "Upstream", "ServiceDomainMapping", "TrafficPolicy"]:
        specs[kind]["properties"]["plugins"]["properties"]["items"]["items"]["properties"].update(binding)
    specs["Upstream"]["properties"]["auth"]["properties"].update(binding)
    specs["Plugin"]["properties"]["configSchema"] = shape(json_schema(3))
    # Only a cluster's administrator can raise a limit.
    del specs["Tenant"]["properties"]["limits"]


def crd_kinds():
    gateway_kinds = ["gateways", "httproutes", "grpcroutes", "listenersets", "referencegrants", "backendtlspolicies"]
    standard = part("gateway-api") / "standard"
    specs = read_crds([ROOT / "crds", *(standard / f"gateway.networking.k8s.io_{it}.yaml" for it in gateway_kinds)])
    fill_free_forms(specs)
    backends = [{"name": "web", "port": 80}]
    parents = [{"name": "web", "namespace": "a"}]
    listener = {"name": "l§", "port": 80, "protocol": "HTTP", "allowedRoutes": {"namespaces": {"from": "All"}}}
    for kind in ["Gateway", "ListenerSet"]:
        specs[kind]["properties"]["listeners"]["items"]["properties"]["protocol"] = shape(("HTTP", "HTTPS"))
    own = {
        "Route": {"hosts": [...], "upstream": "web", "match": {"http": {"pathPrefix": "/p§"}}},
        "Upstream": {"endpoints": [{"service": "web", "port": 80}]},
        "ServiceDomainMapping": {"domain": ..., "service": "web", "internalPort": 80, "environment": "web"},
        "EnvironmentBackend": {"pathPrefix": "/p§", "upstream": ..., "environment": "web"},
        "Plugin": {"type": "guard", "source": ..., "configSchema": ...},
        "TrafficPolicy": {"targetRefs": [{"kind": ..., "name": "web"}, {"kind": "Namespace", "name": "a"}]},
        "Domain": {"domain": "d§.example.com"},
        "Tenant": {},
    }
    theirs = {
        "Gateway": {"gatewayClassName": "web", "listeners": [listener], "allowedListeners": listener["allowedRoutes"]},
        "ListenerSet": {"parentRef": parents[0], "listeners": [{**listener, "hostname": ...}]},
        "HTTPRoute": {
            "parentRefs": parents,
            "rules": [{"matches": [{"path": {"value": "/p§"}}], "backendRefs": backends}],
        },
        "GRPCRoute": {"parentRefs": parents, "rules": [{"backendRefs": backends}]},
        "ReferenceGrant": {
            "from": [{"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "namespace": "b"}],
            "to": [{"group": "", "kind": "Service"}],
        },
        "BackendTLSPolicy": {
            "targetRefs": [{"group": "", "kind": "Service", "name": "web"}],
            "validation": {"hostname": "a.localhost", "wellKnownCACertificates": "System"},
        },
    }
    for version, examples in [(OURS, own), (GATEWAY_API, theirs)]:
        for name, spec in examples.items():
            schema = {"type": "object", "properties": {"spec": specs[name]}}
            yield Kind(version, name, schema, {"spec": spec}, name != "Tenant", 8 if name.endswith("Route") else 2)


def with_annotations(names, **rest):
    return shape({"metadata": {"annotations": dict.fromkeys(names, str)}, **rest})


def ingress_kinds():
    backend = {"service": {"name": str, "port": {"number": int}}}
    path = {"path": str, "pathType": ("Prefix", "Exact", "ImplementationSpecific"), "backend": backend}
    spec = {"rules": [{"host": str, "http": {"paths": [path]}}], "defaultBackend": backend}
    spec["tls"] = [{"hosts": [str], "secretName": str}]
    first = {"path": ..., "pathType": ..., "backend": {"service": {"name": "web", "port": {"number": 80}}}}
    traefik = annotations(TRAEFIK)
    of_services = [name for name in traefik if name.startswith(TRAEFIK + "service")]
    of_ingresses = [name for name in traefik if name not in of_services]
    for name, names in [
        ("nginx", annotations(NGINX)),
        ("traefik", of_ingresses),
        ("web", annotations(NGINX) + of_ingresses),
    ]:
        example = {"ingressClassName": name, "rules": [{"host": ..., "http": {"paths": [first]}}]}
        schema = with_annotations(names, spec={**spec, "ingressClassName": (name,)})
        yield Kind(
            "networking.k8s.io/v1", "Ingress", schema, {"metadata": {"annotations": ...}, "spec": example}, weight=7
        )
    service = fields("externalName", type=("ClusterIP", "ExternalName"))
    service["ports"] = [{"name": str, "port": int, "appProtocol": ("http", "https", "kubernetes.io/h2c")}]
    schema = with_annotations([*of_services, "pointsman.dev/allow-from"], spec=service)
    yield Kind("v1", "Service", schema, {"metadata": {"annotations": ...}, "spec": {"ports": [{"port": 80}]}})
    secret = shape({"stringData": {"*": str}})
    yield Kind("v1", "Secret", secret, {"stringData": ...}, weight=1)


def traefik_kinds():
    names = [fields("name namespace")]
    headers = {name: {"*": str} for name in ["customRequestHeaders", "customResponseHeaders"]}
    headers.update(accessControlAllowOriginList=[str], accessControlAllowMethods=[str], stsSeconds=int, frameDeny=bool)
    middleware = {
        "stripPrefix": {"prefixes": [str]},
        "stripPrefixRegex": {"regex": [str]},
        "addPrefix": fields("prefix"),
        "replacePath": fields("path"),
        "replacePathRegex": fields("regex replacement"),
        "redirectRegex": fields("regex replacement", permanent=bool),
        "redirectScheme": fields("scheme port"),
        "ipAllowList": {"sourceRange": [str]},
        "basicAuth": fields("secret realm headerField"),
        "forwardAuth": fields("address", authRequestHeaders=[str], authResponseHeaders=[str]),
        "rateLimit": fields("period", average=int, burst=int),
        "headers": headers,
        "compress": {"minResponseBodyBytes": int},
        "buffering": {"maxRequestBodyBytes": int},
        "retry": {"attempts": int},
        "chain": {"middlewares": names},
    }
    service = fields("name scheme serversTransport", port=int, weight=int, percent=int, middlewares=names)
    service.update(kind=("Service", "TraefikService"), sticky={"cookie": fields("name", maxAge=int)})
    route = fields("match", priority=int, middlewares=names, services=[service])
    specs = {
        "Middleware": middleware,
        "TLSOption": {"clientAuth": {"secretNames": [str], "clientAuthType": ("RequireAndVerifyClientCert",)}},
        "ServersTransport": fields("serverName", insecureSkipVerify=bool, rootCAsSecrets=[str]),
        "TraefikService": {"weighted": {"services": [service]}, "mirroring": {**service, "mirrors": [service]}},
        "IngressRoute": {"entryPoints": [("web", "websecure")], "routes": [route], "tls": fields("secretName")},
    }
    for name, spec in specs.items():
        example = ...
        if name == "IngressRoute":
            example = {"routes": [{"match": ..., "services": [{"name": "web", "port": 80}]}]}
        weight = 4 if name == "Middleware" else 1
        yield Kind("traefik.io/v1alpha1", name, shape({"spec": spec}), {"spec": example}, weight=weight)


def all_kinds():
    """In an example, `...` stands for a random value."""
    return [*crd_kinds(), *ingress_kinds(), *traefik_kinds()]


def classes():
    """What an administrator has installed, which no mutation touches."""
    controllers = {
        "nginx": "k8s.io/ingress-nginx",
        "traefik": "traefik.io/ingress-controller",
        "web": "pointsman.dev/ingress",
    }
    found = [("networking.k8s.io/v1", "IngressClass", name, {"controller": it}) for name, it in controllers.items()]
    found.append((GATEWAY_API, "GatewayClass", "web", {"controllerName": "pointsman.dev/gateway"}))
    return [
        {"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec}
        for version, kind, name, spec in found
    ]
