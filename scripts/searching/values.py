"""Values that suit a field, by its name. Names come from small pools, so references often resolve."""

import re

from .tree import Text

NAMES = ["web", "web", "web", "api", "n¶", "n§"]
HOSTS = ["a.localhost"] * 3 + ["h§.localhost"] * 3 + ["h¶.localhost", "*.localhost", "*.h§.localhost", "example.com"]
PATHS = ["/", "/", "/a", "/a/", "/p§", "/p§", "/p§/b", "/a/p§", "/a:b§", "/é§", "/A§.b"]
PATTERN_PARTS = [
    "a", "/a", ".", ".*", "(.*)", "[a-z]", "[^/]+", r"\d+", r"\w", r"\pL", "(a|b)", "a?", "(/|$)", "(?i)", r"[\W_]",
    r"[a-\x{ffff}]", "é", r"\b",
]  # fmt: skip
PATTERN_COUNTS = ["", "", "", "{3}", "{1,30}", "{200}", "{1000}"]
RULE_TERMS = [
    "Host(`a.localhost`)", "Host(`h§.localhost`)", "PathPrefix(`/p§`)", "Path(`/p§`)", "PathRegexp(`/p§/[a-z]+`)",
    "Method(`GET`)", "Header(`X-§`, `1`)", "HeaderRegexp(`X-A`, `a§.*`)", "Query(`q§`, `1`)", "ClientIP(`10.0.0.0/8`)",
    "HostRegexp(`.+§`)", "(Path(`/a§`) || Path(`/b§`))", "!Path(`/c§`)",
]  # fmt: skip
STATEMENTS = [
    "let a§ = 1 + 2;", 'if request.header("x") == "§" { return reject(403, "no"); }', "let b = [1, [2], #{c: 3}];",
    "for n in 0..9 { n; }", "1+1+1+1+1+1+1+1;", "`${1}${2}`;", "switch 1 { 0..9999 => 1, _ => 2 };",
]  # fmt: skip
DIRECTIVES = [
    'more_set_headers "X-§: a";',
    "add_header X-§ a;",
    "proxy_set_header X-§ $host;",
    "if ($a) { return 403; }",
]
ODD = [
    "",
    " ",
    "true",
    "false",
    "0",
    "-1",
    "1e9",
    "99999999999999999999",
    "*",
    "é",
    "İß",
    "$1",
    "%",
    "a,b",
    "{",
    "\n",
    "a/b",
]
NUMBERS = [0, 1, 1, 2, 80, 100, 301, 503, 65535, 2**31 - 1, 2**63 - 1, -1]


def choice(values):
    return lambda random: Text(random.choice(values))


def listed(values, separator=","):
    return lambda random: Text(random.choice(values), separator + random.choice(values), random.randrange(2))


def pattern(random):
    def part():
        chosen = random.choice(PATTERN_PARTS)
        is_repeatable = not chosen.endswith(("*", "+", "?", "(?i)"))
        return chosen + (random.choice(PATTERN_COUNTS) if is_repeatable else "")

    return Text(
        random.choice(["/p§", "/p§/", "/", "^/a"]) + part(), part(), random.randrange(3), random.choice(["", "§"])
    )


def path(random):
    if random.random() < 0.3:
        return pattern(random)
    return Text(random.choice(PATHS).rstrip("/") or "/", random.choice(["/s", "a", "/s§", ":"]))


def rule(random):
    return Text(random.choice(RULE_TERMS[:2]), random.choice([" && ", " || "]) + random.choice(RULE_TERMS), 1)


def script(random):
    return Text("fn on_request(request, config) { ", random.choice(STATEMENTS), 1, " }")


def reference(random):
    name = random.choice(["a-web", "a-api", "b-web", "a-n§"]) + "@kubernetescrd"
    return Text(name, "," + name)


def word(random):
    return Text(random.choice(["v", "v§"]), random.choice(["a", "a", "é", "%", " a"]))


# The first that matches the end of a field's path, in lower case, makes its values.
MAKERS = [
    (r"metadata\.name", choice(["n§"])),
    (r"namespace|parent|projects", choice(["a", "a", "a", "b"])),
    (r"router\.middlewares|service\.middlewares|serverstransport|tls\.options", reference),
    (r"pathmatcher", choice(["Path", "PathPrefix", "PathRegexp"])),
    (r"rulesyntax", choice(["v2", "v3"])),
    (r"entrypoints", listed(["web", "websecure"])),
    (r"backend-protocol", choice(["HTTP", "HTTPS", "GRPC"])),
    (r"auth-type", choice(["basic"])),
    (r"/affinity", choice(["cookie"])),
    (r"scheme", choice(["http", "https", "h2c"])),
    (r"snippet", listed(DIRECTIVES, "\n")),
    (r"routes\.match", rule),
    (r"spec\.source", script),
    (r"regexp?|pattern|patternproperties", pattern),
    (r"\$ref", choice(["#", "#/$defs/a", "#/properties/a"])),
    (r"rewrite-target|replacepath|replacement", choice(["/", "/$1", "/x/$2", "/r§", "https://a.localhost/$1"])),
    (r"pathprefix|basepath|internalpath|prefix(es|match)?|fullpath|app-root", choice(PATHS)),
    (r"path(\.value)?", path),
    (r"subdomain", choice(["s§", "*"])),
    (r"server-alias", listed(HOSTS)),
    (r"(?<!passhost)(hosts?|hostnames?|domain|redirectfrom|servername|externalname)", choice(HOSTS)),
    (r"origins?|originlist", choice(["https://o§.example.com", "https://*.o§.example.com", "*"])),
    (r"url|address|signin|-redirect|environmentbackend\.spec\.upstream", choice(["http://web.a.svc:80/u§", "https://u§.example.com"])),
    (r"range|cidrs|deny|whitelist", listed(["10.0.0.0/8", "192.0.2.1", "::1/128"])),
    (r"methods?", choice(["GET", "POST", "DELETE", "OPTIONS"])),
    (r"timeout|interval|maxage|backoff|period|backendrequest|timeouts\.request", choice(["100ms", "1s", "10s", "1h"])),
    (r"size|maxrequestbody", choice(["1Mi", "8m", "1024"])),
    (r"weight|total|priority|rps|rpm|multiplier|code|-age|expires|depth", choice(["1", "10", "100", "308"])),
    (r"headers?(\.name)?|names|remove|set|(set|add)\.name|queryparams\.name|query\.name", choice(["X-A", "X-§", "X-§"])),
    (r"contenttype", choice(["text/plain"])),
    (r"name|service|upstream|alias|secrets?|environment|ref|cookie\.name|affinity\.cookie", choice(NAMES)),
    (r"annotations\..*", choice(["true", "true", "true", "false", "on"])),
]  # fmt: skip
MAKERS = [(re.compile(f"(?:{ending})$"), maker) for ending, maker in MAKERS]


def text(random, field):
    if random.random() < 0.02:
        return Text(random.choice(ODD))
    field = field.lower()
    return next((maker for ending, maker in MAKERS if ending.search(field)), word)(random)


def number(random, field, schema):
    if re.search(r"port|number", field, re.IGNORECASE) and random.random() < 0.9:
        return 80
    value = random.choice(NUMBERS)
    if random.random() < 0.9:
        value = min(max(value, schema.get("minimum", 0)), schema.get("maximum", 1000))
    return int(value)
